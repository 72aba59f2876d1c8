//! `downey dli`: a batch program whose calls come as lines of JSON.

use std::io::{self, IsTerminal};

use downey_regions::batch::run_offline;
use downey_runtime::Env;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::mpsc;

use crate::cli::folder::Folder;
use crate::cli::lines::{self, Line};
use crate::cli::{Failure, Outcome, Product, output, process};
use crate::{Abend, Feedback, Function, Ims, Name, Pcb};

const EXAMPLE: &str = r#"{"call":"GU","pcb":1,"ssas":["COURSE  (CNO     = C10)"]}"#;
const LINES_READ_AHEAD: usize = 16;

#[derive(clap::Args)]
pub struct Dli {
    #[command(flatten)]
    folder: Folder,
    /// The PSB whose PCBs the calls use
    #[arg(long, value_name = "NAME")]
    psb: Name,
}

/// Bytes travel as strings, with one character from U+0000 to U+00FF for each.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Request {
    call: String,
    pcb: Value,
    #[serde(default)]
    ssas: Vec<String>,
    #[serde(default)]
    data: String,
}

#[derive(Serialize)]
struct Reply {
    status: String,
    level: String,
    segment: String,
    key: String,
    data: String,
}

struct Call {
    code: Vec<u8>,
    pcb: Pcb,
    ssas: Vec<Vec<u8>>,
    io_area: Vec<u8>,
}

impl Dli {
    pub fn run(self, product: &Product) -> Outcome {
        process::trace("warn")?;
        let Self { folder, psb } = self;
        let (definitions, settings) = (folder.definitions(product)?, folder.settings()?);
        let lines = read_ahead()?;
        let job = async |ims: &mut Ims| make_calls(ims, lines).await;
        process::block_on(async {
            Ok(run_offline(&Env::real(), &settings, &folder.data(), &definitions, psb, job).await?)
        })
    }
}

/// Input is read on another thread, so that a wait for it holds up no checkpoint.
fn read_ahead() -> io::Result<mpsc::Receiver<Outcome<Line>>> {
    let (sender, receiver) = mpsc::channel(LINES_READ_AHEAD);
    std::thread::Builder::new().name("input".into()).spawn(move || {
        lines::from_standard_input().all(|line| sender.blocking_send(line).is_ok())
    })?;
    Ok(receiver)
}

async fn make_calls(ims: &mut Ims, mut lines: mpsc::Receiver<Outcome<Line>>) -> Result<(), Abend> {
    let is_interactive = io::stdin().is_terminal();
    while let Some(line) = lines.recv().await {
        let Line { number, text } = line.map_err(Abend::new)?;
        if text.is_empty() {
            continue;
        }
        match Call::parse(ims, &text) {
            Ok(call) => {
                let reply = serde_json::to_string(&call.make(ims).await?).map_err(Abend::new)?;
                output::line(reply).map_err(|_| Abend::new("a reply could not be written"))?;
            }
            Err(cause) if is_interactive => Failure::new(cause).report(),
            // To go on would commit a part of what was meant.
            Err(cause) => return Err(Abend::new(format_args!("line {number}: {cause}"))),
        }
    }
    Ok(())
}

impl Call {
    fn parse(ims: &Ims, line: &str) -> Result<Self, String> {
        let request: Request = serde_json::from_str(line).map_err(|error| {
            let cause = error.to_string().replace(" at line 1 column", " at column");
            format!("{cause:.200}. Write a request such as {EXAMPLE}.")
        })?;
        Ok(Self {
            code: to_bytes(&request.call)?.to_ascii_uppercase(),
            pcb: find_pcb(ims, &request.pcb)?,
            ssas: request.ssas.iter().map(|ssa| to_bytes(ssa)).collect::<Result<_, _>>()?,
            io_area: to_bytes(&request.data)?,
        })
    }

    async fn make(self, ims: &mut Ims) -> Result<Reply, Abend> {
        let Self { code, pcb, ssas, mut io_area } = self;
        let is_get = Function::parse(&code).is_some_and(|function| function.is_get());
        if is_get {
            io_area.clear();
        }
        let ssas: Vec<_> = ssas.iter().map(Vec::as_slice).collect();
        let status = ims.call_by_code(pcb, &code, &ssas, &mut io_area).await?;
        let feedback = ims.feedback(pcb);
        let segment = feedback.and_then(Feedback::segment);
        Ok(Reply {
            status: status.as_str().into(),
            level: format!("{:02}", feedback.map_or(0, Feedback::level)),
            segment: segment.map(|name| name.to_string()).unwrap_or_default(),
            key: to_text(feedback.map(Feedback::key).unwrap_or_default()),
            data: if is_get { to_text(&io_area) } else { String::new() },
        })
    }
}

fn find_pcb(ims: &Ims, wanted: &Value) -> Result<Pcb, String> {
    let psb = ims.psb();
    let by_name = || ims.pcb(wanted.as_str()?.parse().ok()?);
    let by_number = || {
        let index = usize::try_from(wanted.as_u64()?).ok()?.checked_sub(1)?;
        (index < psb.databases.len()).then_some(Pcb::Database(index))
    };
    by_name().or_else(by_number).ok_or_else(|| {
        let known = psb.databases.iter().zip(1..).take(50).map(|(pcb, number)| match pcb.name {
            Some(name) => format!("{number} or \"{name}\", "),
            None => format!("{number}, "),
        });
        let (wanted, known) = (wanted.to_string(), known.collect::<String>());
        format!("{} has no PCB {wanted:.40}. Give one of: {known}\"IOPCB\".", psb.name)
    })
}

fn to_bytes(text: &str) -> Result<Vec<u8>, String> {
    let byte = |character| {
        u8::try_from(character).map_err(|_| {
            format!("{character:?} is not a byte. Write each byte as one of U+0000 to U+00FF.")
        })
    };
    text.chars().map(byte).collect()
}

fn to_text(bytes: &[u8]) -> String {
    bytes.iter().copied().map(char::from).collect()
}
