//! Checks definitions and fills in their defaults.
//!
//! These checks see only the model, so macro source and Rust declarations are held to the same
//! rules. They trust nothing about it: a declaration can hold any index or number.

mod dbd;
mod formats;
mod links;
mod network;
mod psb;
mod storage;
mod system;

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use crate::members::{Found, Members, Part, Sites};
use crate::report::{Problems, Severity, Spot, suggest};
use crate::{Database, Dbd, Definitions, Depth, Name, Program};

type Table<T> = BTreeMap<Name, Found<T>>;

pub fn check(mut members: Members, problems: &mut Problems) -> Definitions {
    let full = problems.depth == Depth::Full;
    members.dbds.iter_mut().for_each(|found| dbd::check(found, problems));
    members.psbs.iter_mut().for_each(|found| psb::check(found, problems));
    members.transactions.iter_mut().for_each(|found| system::transaction(found, problems));
    system::one_master(&members.lterms, problems);
    network::add_described_lterms(&mut members);
    let destinations = destinations(&members, problems);
    if full {
        network::check(&members, problems);
        formats::check(&members, problems);
    }

    let databases = table(members.databases, "DATABASE", "DBD", |item| item.name, problems);
    let programs = table(members.programs, "APPLCTN", "PSB|GPSB", |item| item.name, problems);
    let mut dbds = table(members.dbds, "DBD", "NAME", |item| item.name, problems);
    drop_repeated_gpsbs(&mut members.psbs);
    let mut psbs = table(members.psbs, "PSB", "PSBNAME|GPSB", |item| item.name, problems);

    storage::parts(&mut dbds, members.partitions, members.lost_dbd, problems);
    for &(child, pair) in &members.pairs {
        links::pair(&mut dbds, child, pair);
    }
    if full {
        links::resolve(&mut dbds, members.lost_dbd, problems);
        let known = Known { dbds: &dbds, lost_dbd: members.lost_dbd };
        for found in psbs.values_mut() {
            psb::resolve(found, known, problems);
            if !members.lost_destination {
                psb::check_destinations(found, &destinations, problems);
            }
        }
        system::databases(&databases, &members.related_dbds, known, problems);
        if !members.lost_psb {
            let remote = Vec::from_iter(members.network.programs.iter().copied());
            system::programs(&programs, &remote, &members.transactions, &psbs, problems);
        }
    }
    for found in &members.transactions {
        system::parallelism(found, &programs, &psbs, problems);
    }

    let mut definitions = Definitions {
        dbds: items(dbds, Arc::new),
        psbs: items(psbs, Arc::new),
        databases: items(databases, |item| item),
        programs: items(programs, |item| item),
        descriptors: members.descriptors,
        formats: Arc::new(members.formats),
        ..Definitions::default()
    };
    definitions.network = members.network;
    let locals = definitions.network.local_sysids();
    definitions.network.codes.retain(|_, (remote, _)| !locals.contains(remote));
    let mut codes =
        Vec::from_iter(members.transactions.into_iter().map(|it| (it.item.code, it.item)));
    codes.sort_by_key(|(code, _)| *code);
    codes.dedup_by_key(|(code, _)| *code);
    definitions.transactions = codes.into_iter().collect();
    for Found { item, .. } in members.lterms {
        definitions.lterms.entry(item.name).or_insert(item);
    }
    for &name in definitions.dbds.keys() {
        definitions.databases.entry(name).or_insert(Database { name, updatable: true });
    }
    for &name in definitions.psbs.keys() {
        let program = Program::new(name);
        definitions.programs.entry(name).or_insert(program);
    }
    definitions
}

/// The DBDs that references may name.
#[derive(Clone, Copy)]
struct Known<'a> {
    dbds: &'a Table<Dbd>,
    lost_dbd: bool,
}

impl Known<'_> {
    fn lacks(self, name: Name) -> bool {
        !self.lost_dbd && !self.dbds.contains_key(&name)
    }
}

/// Reports problems in one definition.
struct Critic<'a> {
    kind: &'static str,
    name: Name,
    sites: &'a Sites,
    problems: &'a mut Problems,
    found_error: bool,
}

/// A part of a definition, and the keyword to mark in its statement.
type Place = (Part, &'static str);

impl<'a> Critic<'a> {
    fn new(kind: &'static str, name: Name, sites: &'a Sites, problems: &'a mut Problems) -> Self {
        Self { kind, name, sites, problems, found_error: false }
    }

    fn error(&mut self, place: Place, message: String, remedy: impl Into<String>) {
        self.note(Severity::Error, place, message, || remedy.into());
    }

    fn note(
        &mut self,
        severity: Severity,
        place: Place,
        message: String,
        remedy: impl FnOnce() -> String,
    ) {
        self.found_error |= severity == Severity::Error;
        if !self.sites.is_faulty(place.0) {
            let message = format!("{}: {message}", self.subject());
            self.problems.add(severity, spot(self.sites, place), message, remedy);
        }
    }

    /// Reports a reference to a member that is not in `known`.
    fn unknown<T>(&mut self, place: Place, kind: &str, name: Name, known: &BTreeMap<Name, T>) {
        let otherwise = format!("add the source of {kind} {name}, or correct the name");
        let remedy = || suggest(name.as_str(), known.keys().map(Name::as_str), otherwise);
        self.note(Severity::Error, place, format!("there is no {kind} named {name}"), remedy);
    }

    fn subject(&self) -> String {
        let origin = if self.sites.whole.is_none() { ", declared in Rust" } else { "" };
        format!("{} {}{origin}", self.kind, self.name)
    }
}

fn spot(sites: &Sites, (part, keyword): Place) -> Option<Spot> {
    sites.of(part).map(|site| site.spot(keyword))
}

/// Whether two definitions can clash. Read for syntax alone, each deck stands by itself.
fn can_clash(first: Option<Spot>, second: Option<Spot>, problems: &Problems) -> bool {
    problems.depth == Depth::Full || first.map(|at| at.deck) == second.map(|at| at.deck)
}

/// Indexes definitions by name, keeping the first of each name.
fn table<T>(
    all: Vec<Found<T>>,
    kind: &'static str,
    keyword: &'static str,
    name: fn(&T) -> Name,
    problems: &mut Problems,
) -> Table<T> {
    let (mut table, place) = (Table::<T>::new(), (Part::Whole, keyword));
    for found in all {
        let name = name(&found.item);
        let Some(first) = table.get(&name).map(|first| spot(&first.sites, place)) else {
            table.insert(name, found);
            continue;
        };
        if can_clash(first, spot(&found.sites, place), problems) {
            let message = format!("it is defined twice; the other is {}", problems.describe(first));
            let remedy = "remove or rename one of them";
            Critic::new(kind, name, &found.sites, problems).error(place, message, remedy);
        }
    }
    table
}

/// A repeated `APPLCTN GPSB=` is one mistake, which is reported for the program.
fn drop_repeated_gpsbs(psbs: &mut Vec<Found<crate::Psb>>) {
    let mut generated = std::collections::BTreeSet::new();
    psbs.retain(|found| {
        let mut keywords = found.sites.whole.iter().flat_map(|site| &site.keywords);
        !keywords.any(|(keyword, _)| *keyword == "GPSB") || generated.insert(found.item.name)
    });
}

/// Every name that a message can be sent to, with its kind and place.
type Destinations = BTreeMap<Name, (&'static str, Option<Spot>)>;

fn destinations(members: &Members, problems: &mut Problems) -> Destinations {
    let codes = members.transactions.iter().map(|it| ("transaction", it.item.code, &it.sites));
    let lterms = members.lterms.iter().map(|it| ("LTERM", it.item.name, &it.sites));
    let remote = members.remote_names.iter().map(|(kind, it)| (*kind, it.item, &it.sites));
    let (mut all, place) = (Destinations::new(), (Part::Whole, "CODE"));
    for (kind, name, sites) in codes.chain(lterms).chain(remote) {
        let here = spot(sites, place);
        let (other, first) = match all.entry(name) {
            Entry::Occupied(taken) => *taken.get(),
            Entry::Vacant(free) => {
                free.insert((kind, here));
                continue;
            }
        };
        if can_clash(first, here, problems) {
            let message = format!("its name is taken by the {other} {}", problems.describe(first));
            let remedy = "rename one of them: codes, LTERMs and MSNAMEs must all differ";
            Critic::new(kind, name, sites, problems).error(place, message, remedy);
        }
    }
    all
}

fn items<T, U>(table: Table<T>, wrap: fn(T) -> U) -> BTreeMap<Name, U> {
    table.into_iter().map(|(name, found)| (name, wrap(found.item))).collect()
}
