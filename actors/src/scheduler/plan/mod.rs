//! Which region runs which code. A plain function of what it is shown: no clock, no actor.

#[cfg(test)]
mod tests;

use std::cmp::Reverse;

use downey_config::{Name, Psb, Transaction};

/// A code that could be scheduled, as far as its own state goes.
#[derive(Debug, Clone)]
pub struct Candidate<'a> {
    pub transaction: &'a Transaction,
    pub program: ProgramUse<'a>,
    pub waiting: u64,
    pub priority: u8,
    /// Among equal priorities the lowest goes first.
    pub turn: u64,
}

/// What matters about a program when others want to run beside it.
#[derive(Debug, Clone, Copy)]
pub struct ProgramUse<'a> {
    pub name: Name,
    pub parallel: bool,
    pub psb: Option<&'a Psb>,
}

/// A region at work.
#[derive(Debug, Clone, Copy)]
pub struct Running<'a> {
    pub code: Name,
    pub program: ProgramUse<'a>,
}

/// Whether a code that runs in `regions` regions, with `waiting` messages, should get another.
pub fn wants_region(transaction: &Transaction, waiting: u64, regions: u16) -> bool {
    let under_maximum = transaction.max_regions == 0 || regions < transaction.max_regions;
    match transaction.parallel_limit {
        _ if regions == 0 => waiting > 0,
        Some(limit) if !transaction.serial && under_maximum => {
            waiting > u64::from(limit) * u64::from(regions)
        }
        _ => false,
    }
}

impl ProgramUse<'_> {
    /// Whether one of the two asks for exclusive use of a database that both use.
    fn intent_conflicts_with(self, other: Self) -> bool {
        let (Some(ours), Some(theirs)) = (self.psb, other.psb) else { return false };
        ours.databases.iter().any(|our| {
            let exclusive = our.procopt.has(b'E');
            theirs
                .databases
                .iter()
                .any(|their| our.dbd == their.dbd && (exclusive || their.procopt.has(b'E')))
        })
    }
}

/// The candidate that a free region should take. It serves `classes` in that order, or every class
/// from the lowest up if there are none.
pub fn choose(
    classes: &[u16],
    candidates: &[Candidate<'_>],
    running: &[Running<'_>],
) -> Option<usize> {
    let rank = |class: u16| match classes {
        [] => Some(usize::from(class)),
        listed => listed.iter().position(|&served| served == class),
    };
    let mut eligible: Vec<_> = (candidates.iter().enumerate())
        .filter(|(_, candidate)| {
            let Candidate { transaction, program, waiting, priority, .. } = **candidate;
            let regions = running.iter().filter(|region| region.code == transaction.code).count();
            priority > 0
                && wants_region(transaction, waiting, regions as u16)
                && (program.parallel
                    || running.iter().all(|region| region.program.name != program.name))
        })
        .filter_map(|(index, candidate)| {
            Some((
                rank(candidate.transaction.class)?,
                Reverse(candidate.priority),
                candidate.turn,
                index,
            ))
        })
        .collect();
    eligible.sort_unstable();

    // After an intent conflict, the blocked code's SCHD says what may still be tried.
    for in_class in eligible.chunk_by(|one, other| one.0 == other.0) {
        let (mut least_priority, mut may_leave_class) = (0, true);
        for &(_, Reverse(priority), _, index) in in_class {
            if priority < least_priority {
                break;
            }
            let Candidate { transaction, program, .. } = candidates[index];
            if !running.iter().any(|region| region.program.intent_conflicts_with(program)) {
                return Some(index);
            }
            may_leave_class = transaction.scheduling_option == 4;
            match transaction.scheduling_option {
                1 => least_priority = priority,
                3 => {}
                _ => break,
            }
        }
        if !may_leave_class {
            break;
        }
    }
    None
}
