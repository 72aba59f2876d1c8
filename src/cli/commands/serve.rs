//! `downey serve`

use downey_regions::control::ControlRegion;

use crate::cli::folder::Folder;
use crate::cli::process::{self, StopRequest};
use crate::cli::{Outcome, Product, server};

#[derive(clap::Args)]
pub struct Serve {
    #[command(flatten)]
    folder: Folder,
    /// Take any free port for each listener that --set does not give; see data/endpoints.json
    #[arg(long)]
    free_ports: bool,
}

impl Serve {
    pub fn run(self, product: &Product) -> Outcome {
        let Self { folder, free_ports } = self;
        process::trace("info")?;
        process::raise_open_file_limit();
        let stop = StopRequest::listen(|| ())?;
        let definitions = folder.definitions_with_warnings(product)?;
        let settings =
            if free_ports { folder.settings_with_free_ports()? } else { folder.settings()? };
        let setup = server::setup(product, &folder, definitions, settings)?;
        process::block_on(async { server::run(ControlRegion::open(setup)?, &stop).await })
    }
}
