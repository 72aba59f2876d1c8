//! The rules of transactions, programs, databases and LTERMs.

use super::{Critic, Known, Table, can_clash, spot};
use crate::members::{Found, Part};
use crate::report::{Problems, Severity, Spot, suggest};
use crate::{Database, Lterm, Name, Program, Psb, Transaction, limits};

pub fn transaction(found: &mut Found<Transaction>, problems: &mut Problems) {
    let code = &mut found.item;
    code.single_mode |= code.wait_for_input || code.spa_bytes.is_some();

    let mut critic = Critic::new("transaction", code.code, &found.sites, problems);
    let at = |keyword| (Part::Whole, keyword);
    let numbers = [
        ("class", Some(code.class), limits::CLASS),
        ("normal priority", Some(code.normal_priority.into()), limits::PRIORITY),
        ("limit priority", Some(code.limit_priority.into()), limits::PRIORITY),
        ("limit count", Some(code.limit_count), limits::POSITIVE_HALFWORD),
        ("time limit", code.time_limit_seconds, limits::POSITIVE_HALFWORD),
        ("parallel limit", code.parallel_limit, limits::PARALLEL_LIMIT),
        ("scheduling option", Some(code.scheduling_option.into()), limits::SCHEDULING_OPTION),
        ("scratchpad size", code.spa_bytes, limits::SPA_BYTES),
    ];
    for (what, number, range) in numbers {
        if let Some(number) = number.filter(|number| !range.contains(&u32::from(*number))) {
            let remedy = format!("give a number from {} to {}", range.start(), range.end());
            critic.error(at("CODE"), format!("its {what} is {number}"), remedy);
        }
    }
    if code.serial && (code.parallel_limit.is_some() || code.max_regions > 0) {
        let message = "SERIAL=YES runs in one region, so it excludes PARLIM and MAXRGN";
        critic.error(at("SERIAL"), message.into(), "remove them, or SERIAL=YES");
    } else if code.max_regions > 0 && code.parallel_limit.is_none() {
        let remedy = "add PARLIM, the queue length for each region at which another joins";
        critic.error(at("MAXRGN"), "MAXRGN needs PARLIM".into(), remedy);
    }
}

pub fn parallelism(
    found: &Found<Transaction>,
    programs: &Table<Program>,
    psbs: &Table<Psb>,
    problems: &mut Problems,
) {
    let Transaction { code, program, parallel_limit, serial, .. } = found.item;
    if parallel_limit.is_none() || serial {
        return;
    }
    let place = (Part::Whole, "PARLIM");
    let runs_alone = programs.get(&program).map_or(psbs.contains_key(&program), |owner| {
        let comparable = can_clash(spot(&owner.sites, place), spot(&found.sites, place), problems);
        comparable && !owner.item.parallel && !owner.sites.damaged
    });
    if runs_alone {
        let message = format!("PARLIM needs a parallel program, and {program} is serial");
        let remedy = "add SCHDTYP=PARALLEL to its APPLCTN, or remove PARLIM";
        Critic::new("transaction", code, &found.sites, problems).error(place, message, remedy);
    }
}

pub fn one_master(lterms: &[Found<Lterm>], problems: &mut Problems) {
    let place = (Part::Whole, "");
    let mut masters = lterms.iter().filter(|found| found.item.master);
    let Some(first) = masters.next() else { return };
    for Found { item, sites } in masters.filter(|other| other.item.name != first.item.name) {
        if can_clash(spot(&first.sites, place), spot(sites, place), problems) {
            let message = format!("{} is already the master terminal", first.item.name);
            let remedy = "keep MASTER on one of them";
            Critic::new("LTERM", item.name, sites, problems).error(place, message, remedy);
        }
    }
}

/// Checks that each `DATABASE`, and each `LCHILD`, names a DBD.
pub fn databases(
    databases: &Table<Database>,
    related: &[(Name, Spot)],
    known: Known,
    problems: &mut Problems,
) {
    for (&name, found) in databases.iter().filter(|(name, _)| known.lacks(**name)) {
        let mut critic = Critic::new("DATABASE", name, &found.sites, problems);
        critic.unknown((Part::Whole, "DBD"), "DBD", name, known.dbds);
    }
    for &(name, spot) in related.iter().filter(|(name, _)| known.lacks(*name)) {
        let otherwise = "add its source, or remove the LCHILD: roots need no index here";
        let remedy = || suggest(name.as_str(), known.dbds.keys().map(Name::as_str), otherwise);
        problems.add(
            Severity::Warning,
            Some(spot),
            format!("there is no DBD named {name}"),
            remedy,
        );
    }
}

/// Checks that each program which runs here has a PSB. `remote` is sorted.
pub fn programs(
    programs: &Table<Program>,
    remote: &[Name],
    transactions: &[Found<Transaction>],
    psbs: &Table<Psb>,
    problems: &mut Problems,
) {
    for (&name, found) in programs {
        if !psbs.contains_key(&name) && remote.binary_search(&name).is_err() {
            let mut critic = Critic::new("APPLCTN", name, &found.sites, problems);
            critic.unknown((Part::Whole, "PSB"), "PSB", name, psbs);
        }
    }
    for Found { item, sites } in transactions {
        if !programs.contains_key(&item.program) && !psbs.contains_key(&item.program) {
            let mut critic = Critic::new("transaction", item.code, sites, problems);
            critic.unknown((Part::Whole, "CODE"), "PSB", item.program, psbs);
        }
    }
}
