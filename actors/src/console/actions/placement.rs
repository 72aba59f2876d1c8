//! Where a code runs: the `MSNAME`, `REMOTE`, `SIDR` and `SIDL` of `UPDATE TRAN`.
//!
//! These belong to the network, and the code's other attributes to its definition. So a move is
//! checked first and made last, and a code that either of them refuses is left as it was.

use std::collections::{BTreeMap, BTreeSet};

use downey_config::resources::Id;
use downey_config::{Name, Network};
use downey_runtime::UnitError;

use super::links::stopped_links;
use crate::console::call::Call;
use crate::console::mistake::Mistake;
use crate::console::report::{Code, Report};
use crate::switches::Stopped;

const KEYWORDS: [&str; 4] = ["MSNAME", "REMOTE", "SIDR", "SIDL"];
const MAX_SYSID: u16 = 2036;

/// The remote and the local SYSID of a code that runs elsewhere.
type Place = Option<(u16, u16)>;

/// What a command says of the place. Whatever it leaves out stays as it is.
struct Wanted {
    is_remote: Option<bool>,
    remote: Option<u16>,
    local: Option<u16>,
}

/// The codes that are to move.
#[derive(Default)]
pub(super) struct Moves(BTreeMap<Name, Place>);

/// Whether `keyword`, in the `SET` of this command, is one of ours.
pub(super) fn takes(call: &Call, keyword: &str) -> bool {
    call.command().name == "UPDATE TRAN" && KEYWORDS.contains(&keyword)
}

fn sysid(call: &Call, keyword: &str) -> Result<Option<u16>, Mistake> {
    let Some(word) = call.values(keyword).first() else { return Ok(None) };
    match word.text.parse() {
        Ok(sysid @ 0..=MAX_SYSID) => Ok(Some(sysid)),
        _ => Err(Mistake::new(word, format!("Expected a number from 0 to {MAX_SYSID}."))),
    }
}

impl Wanted {
    fn read(call: &Call, network: &Network) -> Result<Self, Mistake> {
        let (mut remote, mut local) = (sysid(call, "SET.SIDR")?, sysid(call, "SET.SIDL")?);
        if let Some(word) = call.values("SET.MSNAME").first() {
            if remote.or(local).is_some() {
                return Err(Mistake::new(word, "MSNAME cannot be combined with SIDR or SIDL."));
            }
            let path = word.text.parse::<Name>().ok().and_then(|name| network.paths.get(&name));
            let unknown = "There is no such MSNAME. QRY MSNAME lists those that there are.";
            let path = path.ok_or_else(|| Mistake::new(word, unknown))?;
            (remote, local) = (path.remote.or(Some(path.local)), Some(path.local));
        }
        let is_ours = |sysid| sysid == 0 || network.local_sysids().contains(&sysid);
        let by_sysid = remote.map(|sysid| !is_ours(sysid) && remote != local);
        let said = call.values("SET.REMOTE").first();
        if let Some(word) = said.filter(|word| by_sysid.is_some_and(|it| it != word.is("Y"))) {
            return Err(Mistake::new(word, "The command's MSNAME or SIDR says the opposite."));
        }
        let is_remote = by_sysid.or(said.map(|word| word.is("Y")));
        Ok(Self { is_remote, remote, local: local.filter(|&sysid| sysid != 0) })
    }

    /// The new place of a code that has the place `now`.
    fn place(&self, now: Place, network: &Network) -> Result<Place, String> {
        if !self.is_remote.unwrap_or(now.is_some()) {
            return Ok(None);
        }
        let remote = self.remote.or(now.map(|(remote, _)| remote));
        let remote = remote.ok_or("REMOTE(Y) needs MSNAME or SIDR, to say where it runs")?;
        let path = network.path_to(remote).ok_or(format!("no MSNAME leads to SYSID {remote}"))?;
        let kept = now.filter(|now| now.0 == remote).map(|(_, local)| local);
        match self.local.or(kept).unwrap_or(path.1.local) {
            local if network.local_sysids().contains(&local) => Ok(Some((remote, local))),
            local => Err(format!("{local} is not a SYSID of this system")),
        }
    }
}

impl Moves {
    /// Finds which of `ids` the command moves. Those that cannot move go from there into `report`.
    pub fn check(call: &Call, ids: &mut Vec<Id>, report: &mut Report<'_>) -> Result<Self, Mistake> {
        let mut moves = Self::default();
        if !KEYWORDS.iter().any(|it| takes(call, it) && call.has(&format!("SET.{it}"))) {
            return Ok(moves);
        }
        let layout = call.hub.msc.layout();
        let (network, wanted) = (&layout.network, Wanted::read(call, &layout.network)?);
        ids.retain(|&Id { name: code, .. }| {
            let Some(queue) = call.hub.queues.get(&code) else { return true };
            let now = network.codes.get(&code).copied().filter(|_| queue.is_remote());
            let why = match wanted.place(now, network) {
                Err(why) => why,
                Ok(place) if place == now => return true,
                Ok(Some(_)) if queue.is_exclusive() => "a Fast Path code cannot be remote".into(),
                Ok(_) if !queue.switches.get().contains(Stopped::INPUT | Stopped::SCHEDULING) => {
                    format!("not stopped; enter /STOP TRAN {code} first")
                }
                Ok(place) => {
                    moves.0.insert(code, place);
                    return true;
                }
            };
            report.fail(code, Code::WrongState, why);
            false
        });
        Ok(moves)
    }

    /// Makes the moves of the codes that have been `redefined`.
    pub async fn make(mut self, call: &Call, redefined: &BTreeSet<Id>) -> Result<(), UnitError> {
        let redefined: BTreeSet<Name> = redefined.iter().map(|id| id.name).collect();
        self.0.retain(|code, _| redefined.contains(code));
        if self.0.is_empty() {
            return Ok(());
        }
        let layout = call.hub.msc.layout();
        let mut network = layout.network.clone();
        for (code, place) in self.0 {
            match place {
                Some(sysids) => network.codes.insert(code, sysids),
                None => network.codes.remove(&code),
            };
        }
        call.hub.change_network(network, &stopped_links(&layout)).await
    }
}
