//! The common service layer: the one way that every command takes.
//!
//! ```text
//! HTTP, REST, terminal, program, schedule -> OM -> SCI -> a member's console
//! ```
//!
//! [OM](om) knows who entered a command. It checks their [authority], writes the [audit] trail,
//! shows the command to the [exits](automation), [routes](routing) it, and [merges](merging) the
//! answers. [SCI](sci) knows this system's members and carries requests to them. [RM](rm) keeps
//! what belongs to no one member: the schedule.

pub(crate) mod audit;
pub(super) mod authority;
pub(super) mod automation;
pub(super) mod merging;
pub(super) mod om;
pub(super) mod reach;
pub(super) mod rm;
pub(crate) mod routing;
pub(crate) mod sci;
pub(super) mod timetable;
pub(crate) mod ways_in;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use downey_runtime::supervision::{Child, Handle};
use tokio::sync::Notify;

use super::Console;
use crate::Hub;

/// What the layer's actors share.
#[derive(Default)]
pub struct Csl {
    om: Handle<om::Om>,
    sci: Handle<sci::Sci>,
    pub(super) members: sci::Members,
    trail: audit::Trail,
    tokens: automation::Waits,
    pub(crate) schedule_changed: Notify,
    pub(crate) ways_in: ways_in::WaysIn,
    /// The system's data folder.
    pub(super) data: PathBuf,
}

impl Csl {
    pub(crate) fn new(data: Option<&Path>) -> Self {
        Self { data: data.map(Into::into).unwrap_or_default(), ..Self::default() }
    }

    /// The actors, each after those that it needs.
    pub fn children(hub: &Arc<Hub>) -> Vec<Child> {
        vec![sci::Sci::child(hub), Console::child(hub), om::Om::child(hub), rm::child(hub)]
    }
}
