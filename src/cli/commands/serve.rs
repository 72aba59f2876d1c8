//! `downey serve`

use downey_regions::control::ControlRegion;

use crate::cli::cache::Cache;
use crate::cli::folder::Folder;
use crate::cli::process::{self, StopRequest};
use crate::cli::{Outcome, Product, server, service};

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
        process::shorten_allocator_pauses();
        let stop = StopRequest::listen(|| ())?;
        let mut cache = Cache::of(&folder.data());
        let definitions = folder.definitions_to_serve(product, &mut cache)?;
        let settings =
            if free_ports { folder.settings_with_free_ports()? } else { folder.settings()? };
        let setup = server::setup(product, &folder, definitions, settings)?;
        process::block_on(async {
            let (env, is_plain) = (setup.env.clone(), !setup.settings.encryption.is_on());
            let control = ControlRegion::open(setup)?;
            if is_plain {
                cache.save(&env);
            }
            service::announce_readiness();
            server::run(control, &stop).await
        })
    }
}
