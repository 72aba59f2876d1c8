//! The macros of system definition: databases, programs, transactions and terminals.

use std::rc::Rc;

use super::dbd::UNNAMED;
use super::psb::LANGUAGES;
use super::{Call, network};
use crate::deck::Value;
use crate::gaps::Feature;
use crate::members::{Found, Members, Site};
use crate::{
    Database, Lterm, Name, Program, Psb, ResponseMode, RoutingCode, Terminal, Transaction, limits,
};

/// What earlier statements of a deck pass on to later ones.
#[derive(Default)]
pub struct Stage1 {
    /// The last `APPLCTN`: its name, if that could be read, and its class.
    program: Option<(Option<Name>, u16)>,
    /// Its `TRANSTAT`.
    transtat: bool,
    /// A `NAME` here belongs to an `MSNAME`, and so to another system.
    remote: bool,
    /// The last `MSLINK` and the last `MSNAME`.
    link: Option<Name>,
    path: Option<Name>,
    /// The `SYSID` of the last `APPLCTN`.
    system_ids: Option<(u16, u16)>,
    /// The response mode of the last `TYPE`, and of the last terminal.
    response: (ResponseMode, ResponseMode),
    type_needs_user: bool,
    /// The last `LINE`, and how many terminals it has so far.
    line: Option<(u16, u16)>,
    terminal: Terminal,
}

impl Stage1 {
    pub fn statement(&mut self, call: &mut Call, members: &mut Members) {
        match call.name {
            "DATABASE" => database(call, members),
            "APPLCTN" => self.program(call, members),
            "TRANSACT" => self.transaction(call, members),
            "RTCODE" => self.routing_codes(call, members),
            "NAME" => self.lterms(call, members),
            "TYPE" | "TERMINAL" | "SUBPOOL" | "STATION" => {
                self.remote = false;
                self.terminal(call);
            }
            "LINE" => {
                members.lines = members.lines.saturating_add(1);
                // Line 1 is the system console.
                self.line = Some((members.lines.saturating_add(1), 0));
                self.type_needs_user = false;
            }
            "IMSCTRL" => {
                members.network.msvid = call.number(call.value("MSVID"), limits::MSVID);
                let generates = |item: &Value| matches!(item.text, "ALL" | "ONLY");
                if let Some(item) = call.value("ETOFEAT").items().find(generates) {
                    call.gap(Feature::GeneratedDescriptors, Some(item));
                }
            }
            "MSPLINK" => network::physical_link(call, members),
            "MSLINK" => self.link = Some(network::logical_link(call, members)),
            "MSNAME" => {
                (self.remote, self.path) = (true, network::path(call, members, self.link));
                let site = Rc::new(call.site());
                members.remote_names.extend(self.path.map(|it| ("MSNAME", Found::at(it, &site))));
            }
            _ => {}
        }
    }

    fn terminal(&mut self, call: &mut Call) {
        let options = call.value("OPTIONS");
        let mode = options.items().find_map(|option| ResponseMode::of_option(option.text));
        let needs_user = options.items().find_map(|option| match option.text {
            "SIGNON" => Some(true),
            "NOSIGNON" => Some(false),
            _ => None,
        });
        if call.name == "TYPE" {
            self.response.0 = mode.unwrap_or_default();
            (self.type_needs_user, self.line) = (needs_user == Some(true), None);
        }
        self.response.1 = mode.unwrap_or(self.response.0);
        let line = self.line.as_mut().filter(|_| call.name == "TERMINAL").map(|(line, count)| {
            *count = count.saturating_add(1);
            (*line, *count)
        });
        let numbered = || line.and_then(|(line, place)| format!("L{line}P{place}").parse().ok());
        let node = call.name(call.value("NAME").first()).or_else(numbered);
        self.terminal =
            Terminal { node, line, needs_user: needs_user.unwrap_or(self.type_needs_user) };
    }

    fn program(&mut self, call: &mut Call, members: &mut Members) {
        let flags = call.flags(&["RESIDENT", "DOPT"]);
        let generated = call.has("GPSB");
        if generated && call.has("PSB") {
            call.error(call.value("GPSB"), "APPLCTN takes PSB= or GPSB=, not both", "keep one");
        } else if !generated && !call.has("PSB") {
            call.missing("PSB= or GPSB=");
        }
        let name = call.name(call.value(if generated { "GPSB" } else { "PSB" }));
        let (kinds, class) = words_and_class(call, "PGMTYPE", &[&["TP", "BATCH"], &["OVLY"]]);
        let parallel = call.choice(call.value("SCHDTYP"), &["SERIAL", "PARALLEL"]);
        call.choice(call.value("LANG"), &LANGUAGES);
        self.transtat = call.yes("TRANSTAT").unwrap_or(false);
        let fast_path = fast_path(call);
        self.system_ids = network::system_ids(call);
        if flags.contains(&"RESIDENT") && flags.contains(&"DOPT") {
            call.reject("a program cannot be both RESIDENT and DOPT", "keep one");
        }

        self.program = Some((name, class.unwrap_or(1)));
        let Some(name) = name else { return };
        let site = Rc::new(call.site());
        let program = Program {
            name,
            batch: kinds.contains(&"BATCH"),
            parallel: parallel == Some("PARALLEL"),
            dynamic: flags.contains(&"DOPT"),
            fast_path,
            routing_codes: Vec::new(),
        };
        members.programs.push(Found::at(program, &site));
        if call.has("SYSID") {
            members.network.programs.insert(name);
        }
        if generated {
            members.psbs.push(Found::at(Psb::generated(name), &site));
        }
    }

    /// The program and class of the `APPLCTN` above. Its absence is reported once.
    fn owner(&mut self, call: &mut Call) -> (Option<Name>, u16) {
        *self.program.get_or_insert_with(|| {
            let remedy = "put it after the APPLCTN of its program, in the same file";
            call.reject(format!("{} has no APPLCTN before it", call.name), remedy);
            (None, 1)
        })
    }

    fn routing_codes(&mut self, call: &mut Call, members: &mut Members) {
        let (owner, _) = self.owner(call);
        let written = call.required("CODE");
        let codes = names(call, written, members);
        let inquiry = call.yes("INQUIRY").unwrap_or(false);
        for code in codes {
            let mut known = members.programs.iter().flat_map(|found| &found.item.routing_codes);
            if known.any(|known| known.code == code) {
                call.error(written, format!("routing code {code} is defined twice"), "keep one");
            } else if let Some(found) = members.programs.last_mut().filter(|_| owner.is_some()) {
                found.item.routing_codes.push(RoutingCode { code, inquiry });
            }
        }
    }

    fn transaction(&mut self, call: &mut Call, members: &mut Members) {
        let (program, class) = self.owner(call);
        let mut pattern = Transaction::new(UNNAMED, program.unwrap_or(UNNAMED));
        pattern.class = class;
        pattern.transtat = call.yes("TRANSTAT").unwrap_or(self.transtat);
        pattern.wait_for_input = !call.flags(&["WFI"]).is_empty();
        let codes = call.required("CODE");
        let codes = names(call, codes, members);
        scheduling(call, &mut pattern);
        messages(call, &mut pattern);
        pattern.aoi = match call.choice(call.value("AOI"), &["NO", "YES", "TRAN", "CMD"]) {
            Some("YES") => crate::Aoi::User,
            Some("TRAN") => crate::Aoi::Transaction,
            Some("CMD") => crate::Aoi::Command,
            _ => crate::Aoi::No,
        };
        call.yes("DCLWA");
        pattern.fast_path = fast_path(call);
        let system_ids = network::system_ids(call).or(self.system_ids);
        let routing = call.yes("ROUTING") == Some(true);
        for &code in &codes {
            members.network.routing.extend(routing.then_some((code, true)));
            if let Some(system_ids) = system_ids {
                members.network.codes.insert(code, system_ids);
                members.network_sites.insert(("TRANSACT", code), call.site());
            }
        }

        members.lost_destination |= call.is_faulty();
        let mut site = call.site();
        site.faulty |= program.is_none();
        let site = Rc::new(site);
        let each = |code| Found::at(Transaction { code, ..pattern.clone() }, &site);
        members.transactions.extend(codes.into_iter().map(each));
    }

    /// Reads `NAME A,B`, `NAME (A,B)` and `NAME (A,MASTER)`.
    fn lterms(&mut self, call: &mut Call, members: &mut Members) {
        if call.positional.is_empty() {
            call.missing("the name of an LTERM");
        }
        let mut found: Vec<(Lterm, Value)> = Vec::new();
        for operand in std::mem::take(&mut call.positional) {
            for (at, item) in operand.items().enumerate() {
                match (item.text, found.last_mut()) {
                    ("MASTER", Some((lterm, _))) if at > 0 => lterm.master = true,
                    ("SECONDARY", Some((lterm, _))) if at > 0 => lterm.secondary = true,
                    _ => {
                        let (response, terminal) = (self.response.1, self.terminal);
                        let lterm = |name| Lterm { response, terminal, ..Lterm::new(name) };
                        found.extend(call.name(item).map(|name| (lterm(name), item)));
                    }
                }
            }
        }
        if call.value("EDIT").first().text == "YES" {
            call.gap(Feature::Exit, Some(call.value("EDIT")));
        }
        members.lost_destination |= call.is_faulty();
        members.statements += found.len();
        for (lterm, written) in found {
            let site = Rc::new(Site { operation: call.spot(written), ..call.site() });
            if self.remote {
                members.network.lterms.extend(self.path.map(|path| (lterm.name, path)));
                members.network_sites.insert(("NAME", lterm.name), Site::clone(&site));
                members.remote_names.push(("remote LTERM", Found::at(lterm.name, &site)));
            } else {
                members.lterms.push(Found::at(lterm, &site));
            }
        }
    }
}

fn database(call: &mut Call, members: &mut Members) {
    call.flags(&["RESIDENT", "INDEX"]);
    let dbds = call.required("DBD");
    let dbds = names(call, dbds, members);
    let access = call.choice(call.value("ACCESS"), &["EX", "UP", "RD", "RO"]);
    let updatable = !matches!(access, Some("RD" | "RO"));
    let site = Rc::new(call.site());
    let each = |name| Found::at(Database { name, updatable }, &site);
    members.databases.extend(dbds.into_iter().map(each));
}

/// The keywords that decide when and where a code runs.
fn scheduling(call: &mut Call, code: &mut Transaction) {
    let [normal, limit, count] = call.list(call.value("PRTY"));
    code.normal_priority = call.number(normal, limits::PRIORITY).unwrap_or(code.normal_priority);
    code.limit_priority = call.number(limit, limits::PRIORITY).unwrap_or(code.limit_priority);
    code.limit_count = call.number(count, limits::POSITIVE_HALFWORD).unwrap_or(code.limit_count);

    let is_limit = |limit: &u16| *limit != u16::MAX;
    let [count, seconds] = call.list(call.value("PROCLIM"));
    code.processing_limit = call.number(count, limits::HALFWORD).filter(is_limit);
    code.time_limit_seconds = call.number(seconds, limits::POSITIVE_HALFWORD).filter(is_limit);
    if call.value("PARLIM").bare().text != "65535" {
        code.parallel_limit = call.number(call.value("PARLIM"), limits::PARALLEL_LIMIT);
    }
    code.max_regions = call.number(call.value("MAXRGN"), limits::HALFWORD).unwrap_or(0);
    code.serial = call.yes("SERIAL").unwrap_or(false);
    let option = call.number(call.value("SCHD"), limits::SCHEDULING_OPTION);
    code.scheduling_option = option.unwrap_or(code.scheduling_option);
    code.expiry_seconds = call.number(call.value("EXPRTIME"), 0..=u32::MAX).unwrap_or(0);
}

/// The keywords that describe a code's input and output.
fn messages(call: &mut Call, code: &mut Transaction) {
    let groups: [&[_]; 2] = [&["MULTSEG", "SNGLSEG"], &["NONRESPONSE", "RESPONSE"]];
    let (words, class) = words_and_class(call, "MSGTYPE", &groups);
    code.multi_segment = !words.contains(&"SNGLSEG");
    code.response_mode = words.contains(&"RESPONSE");
    code.class = class.unwrap_or(code.class);
    code.single_mode = call.choice(call.value("MODE"), &["SNGL", "MULT"]) == Some("SNGL");
    code.max_output_segments = call.number(call.value("SEGNO"), limits::HALFWORD).unwrap_or(0);
    code.max_output_segment_bytes =
        call.number(call.value("SEGSIZE"), limits::HALFWORD).unwrap_or(0);

    let [size, first, second] = call.list(call.value("SPA"));
    code.spa_bytes = call.number(size, limits::SPA_BYTES);
    for option in [first, second] {
        let option = call.choice(option, &["STRUNC", "RTRUNC", "CORE", "DASD", "FIXED"]);
        code.keeps_cut_spa &= option != Some("RTRUNC");
    }

    let [inquiry, recovery] = call.list(call.value("INQUIRY"));
    let inquiry = call.choice(inquiry, &["YES", "NO"]);
    code.inquiry = inquiry == Some("YES");
    let unrecoverable = call.choice(recovery, &["RECOVER", "NORECOV"]) == Some("NORECOV");
    if unrecoverable && (!code.inquiry || code.spa_bytes.is_some()) && !call.is_faulty() {
        let message = "NORECOV is only for an inquiry that is not conversational";
        call.error(recovery, message, "write INQUIRY=(YES,NORECOV) without SPA=, or use RECOVER");
    }

    let [case, exit] = call.list(call.value("EDIT"));
    code.upper_case = call.choice(case, &["UC", "ULC"]) != Some("ULC");
    code.input_edit = call.name(exit);
}

/// A list of at most one word from each group and a class, in any order.
fn words_and_class(
    call: &mut Call,
    keyword: &'static str,
    groups: &[&[&'static str]],
) -> (Vec<&'static str>, Option<u16>) {
    let (mut words, mut class) = (Vec::new(), None);
    for item in call.list::<3>(call.value(keyword)).into_iter().filter(|it| !it.is_empty()) {
        if item.text.starts_with(|first: char| first.is_ascii_digit()) {
            class = call.number(item, limits::CLASS);
        } else if let Some(word) = call.choice(item, &groups.concat()) {
            let rivals =
                |other| groups.iter().any(|all| all.contains(&word) && all.contains(other));
            if let Some(rival) = words.iter().find(|&other| rivals(other)) {
                call.error(item, format!("{keyword} already has {rival}"), "keep one of the two");
            }
            words.push(word);
        }
    }
    (words, class)
}

fn names(call: &mut Call, list: Value, members: &mut Members) -> Vec<Name> {
    let names: Vec<_> = list.items().filter_map(|item| call.name(item)).collect();
    members.statements += names.len().saturating_sub(1);
    names
}

/// The longest input that `FPATH` allows, unless it is `NO`.
fn fast_path(call: &mut Call) -> Option<u16> {
    const MOST_BYTES: u16 = 30_720;
    let value = call.value("FPATH").bare();
    if value.text.starts_with(|first: char| first.is_ascii_digit()) {
        call.number::<u16>(value, 0..=MOST_BYTES.into()).filter(|&bytes| bytes > 0)
    } else {
        (call.yes("FPATH") == Some(true)).then_some(MOST_BYTES)
    }
}
