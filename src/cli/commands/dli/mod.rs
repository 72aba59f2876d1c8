//! `downey dli`: a batch program whose calls come as lines of JSON, as a deck, or from a prompt.

pub(super) mod cards;
pub(super) mod deck;
mod prompt;
pub(super) mod shorthand;
mod show;
mod tester;

use std::fmt::Display;
use std::io::{self, BufRead, IsTerminal, Read};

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
/// In a deck or at the prompt, these go to the I/O PCB whichever PCB is selected.
const SYSTEM_CALLS: [&str; 4] = ["CHKP", "SYNC", "ROLB", "DEQ"];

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

enum Input {
    Line(Line),
    Deck(Vec<deck::Step>),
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
        let input = (!io::stdin().is_terminal()).then(read_ahead).transpose()?;
        let job = async |ims: &mut Ims| match input {
            Some(input) => make_calls(ims, input).await,
            None => prompt::converse(ims).await.map(|()| 0),
        };
        let unequal = process::block_on(async {
            Ok(run_offline(&Env::real(), &settings, &folder.data(), &definitions, psb, job).await?)
        })?;
        match unequal {
            0 => Ok(()),
            _ => Err(Failure::new(format_args!(
                "{unequal} of the calls did not give what the deck expects. Its changes are committed."
            ))),
        }
    }
}

/// Input is read on another thread, so that a wait for it holds up no checkpoint.
fn read_ahead() -> io::Result<mpsc::Receiver<Outcome<Input>>> {
    let (sender, receiver) = mpsc::channel(LINES_READ_AHEAD);
    std::thread::Builder::new().name("input".into()).spawn(move || {
        let send = |input| sender.blocking_send(input).is_ok();
        if io::stdin().lock().fill_buf().is_ok_and(cards::is_deck) {
            return send(read_deck());
        }
        lines::from_standard_input().all(|line| send(line.map(Input::Line)))
    })?;
    Ok(receiver)
}

fn read_deck() -> Outcome<Input> {
    let mut bytes = Vec::new();
    io::stdin().take(cards::MAX_DECK_BYTES + 1).read_to_end(&mut bytes)?;
    let refused = |fault| Failure::new(format_args!("the DFSDDLT0 deck is refused: {fault}"));
    deck::parse(&bytes).map(Input::Deck).map_err(refused)
}

/// Returns how many calls did not give what a deck expects.
async fn make_calls(
    ims: &mut Ims,
    mut input: mpsc::Receiver<Outcome<Input>>,
) -> Result<u64, Abend> {
    while let Some(input) = input.recv().await {
        match input.map_err(Abend::new)? {
            Input::Deck(steps) => return tester::Tester::run(ims, &steps).await,
            Input::Line(Line { text, .. }) if text.is_empty() => {}
            Input::Line(Line { number, text }) => {
                // To go on would commit a part of what was meant.
                let refused = |cause| Abend::new(format_args!("line {number}: {cause}"));
                Call::parse(ims, &text).map_err(refused)?.answer(ims).await?;
            }
        }
    }
    Ok(0)
}

fn say(text: impl Display) -> Result<(), Abend> {
    output::line(text).map_err(|_| Abend::new("a reply could not be written"))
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

    async fn answer(self, ims: &mut Ims) -> Result<(), Abend> {
        say(serde_json::to_string(&self.make(ims).await?).map_err(Abend::new)?)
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
            data: if is_get || code == b"FLD" { to_text(&io_area) } else { String::new() },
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
