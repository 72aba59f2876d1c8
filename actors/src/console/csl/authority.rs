//! Who enters a command, and whether they may. Every check of a command is made here.

use std::fmt;

use downey_config::{Aoi, Name};

use crate::console::actions::security::self_service;
use crate::console::grammar::Command;
use crate::console::parse::Parsed;
use crate::exits::guarded;
use crate::security::{Access, Class, Principal, Way};
use crate::{Hub, Refusal};

/// The verbs that IMS's default security leaves to every terminal.
const TERMINAL_VERBS: &str = "/BROADCAST /CANCEL /END /EXCLUSIVE /EXIT /FORMAT /HOLD /IAM /LOCK \
    /LOG /RCLSDST /RDISPLAY /RELEASE /RESET /SET /SIGN /TEST /UNLOCK HELP";
/// The verbs that need a terminal of their own, or start a system.
const NO_PROGRAM_VERBS: &str = "/CANCEL /ERESTART /HOLD /IAM /MSVERIFY /NRESTART /RCLSDST /RCOMPT \
    /RELEASE /RESET /RTAKEOVER /SET /SIGN /TEST";

/// Where a command comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, bincode::Encode, bincode::Decode)]
#[non_exhaustive]
pub enum Source {
    /// Code in the system's own process, such as a test.
    System,
    /// `POST /v1/commands`, which `downey cmd` and `downey console` use.
    Http,
    /// The IMS Operations REST routes.
    Rest,
    /// The input of this terminal.
    Terminal(Name),
    /// The `CMD` call of a transaction's program.
    Cmd {
        /// The transaction code.
        code: Name,
        /// The code's `AOI`, which says whose authority counts.
        aoi: Aoi,
        /// The source of the message in hand; without one, the PSB.
        lterm: Name,
    },
    /// The `ICMD` call of the program with this PSB.
    Icmd(Name),
    /// This entry of the schedule.
    Schedule(Name),
}

impl fmt::Display for Source {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::System => formatter.write_str("SYSTEM"),
            Self::Http => formatter.write_str("HTTP"),
            Self::Rest => formatter.write_str("REST"),
            Self::Terminal(lterm) => write!(formatter, "LTERM {lterm}"),
            Self::Cmd { code, .. } => write!(formatter, "TRAN {code}"),
            Self::Icmd(program) => write!(formatter, "PGM {program}"),
            Self::Schedule(entry) => write!(formatter, "SCHEDULE {entry}"),
        }
    }
}

/// Who enters a command.
#[derive(Debug, Clone, PartialEq, Eq, bincode::Encode, bincode::Decode)]
#[non_exhaustive]
pub struct Issuer {
    /// The way that it came.
    pub source: Source,
    /// The user that the source named. While security is on, that user has signed on.
    pub user: Option<String>,
    /// The address of an HTTP client.
    pub address: Option<std::net::IpAddr>,
    /// The client, if the source is one.
    pub(crate) principal: Principal,
}

impl Issuer {
    /// One with no address.
    #[doc(hidden)]
    pub fn new(source: Source, user: Option<impl ToString>) -> Self {
        let user = user.map(|user| user.to_string());
        Self { source, user, address: None, principal: Principal::NOBODY }
    }

    /// The same, from a client. If that has signed on, its user counts, whichever it named.
    pub(crate) fn proved_by(self, principal: Principal) -> Self {
        Self {
            user: principal.user().map(|user| user.to_string()).or(self.user),
            principal,
            ..self
        }
    }
}

/// A command that is about to run, as the authorisation exit sees it.
#[derive(Debug)]
#[non_exhaustive]
pub struct Asked<'a> {
    /// Who entered it.
    pub issuer: &'a Issuer,
    /// Its whole text, without any password.
    pub text: &'a str,
    /// Its verb and first keyword, in full: `/STOP TRAN`, `QUERY DB`.
    pub command: &'static str,
    /// Its short verb and first keyword, as IMS's security profiles name them: `STO.TRAN`, `QRY.DB`.
    pub profile: String,
    /// Whose authority counts: the user or, failing that, the source. For `CMD`, `AOI` decides.
    pub identity: String,
    /// Whether it changes anything.
    pub changes: bool,
    /// Whether it would run if there were no exit.
    pub is_allowed: bool,
}

/// The exit that has the last word on each command, as IMS's DFSCCMD0 does.
pub trait CommandAuthorisation: Send + Sync + 'static {
    /// Lets the command run, or says why it may not.
    fn authorise(&self, asked: &Asked<'_>) -> Result<(), String>;
}

/// Why a command was not run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Denial {
    /// No command of its kind may come this way.
    WrongWay,
    /// Its issuer lacks the authority.
    NotAuthorised,
}

impl Command {
    fn has_verb_among(&self, verbs: &str) -> bool {
        verbs.split(' ').any(|verb| verb == self.verb())
    }

    /// Whether a terminal may enter it under `console.restrict_terminals`.
    pub(in crate::console) fn is_for_any_terminal(&self) -> bool {
        self.has_verb_among(TERMINAL_VERBS) && !self.around_gate
    }

    /// Whether a program may issue it. None may shut the system down, or steer the standby.
    pub(in crate::console) fn is_for_programs(&self) -> bool {
        !(self.is_type_2()
            || self.has_verb_among(NO_PROGRAM_VERBS)
            || self.shuts_down()
            || self.around_gate && self.changes)
    }

    pub(in crate::console) fn short_verb(&self) -> &'static str {
        match self.verb().trim_start_matches('/') {
            "QUERY" => "QRY",
            "INITIATE" => "INIT",
            "TERMINATE" => "TERM",
            verb => &verb[..verb.len().min(3)],
        }
    }
}

fn identity(issuer: &Issuer, command: &Command) -> String {
    match (issuer.source, &issuer.user) {
        (Source::Cmd { aoi: Aoi::Transaction, code, .. }, _) => code.to_string(),
        (Source::Cmd { aoi: Aoi::Command, .. }, _) => command.short_verb().into(),
        (_, Some(user)) => user.clone(),
        (Source::Terminal(name) | Source::Icmd(name) | Source::Schedule(name), None) => {
            name.to_string()
        }
        (Source::Cmd { lterm, .. }, None) => lterm.to_string(),
        (source, None) => source.to_string(),
    }
}

/// Whose authority counts while security is on.
pub(in crate::console) fn principal(issuer: &Issuer, command: &Command) -> Principal {
    match (issuer.source, &issuer.user) {
        (Source::System, _) | (Source::Schedule(_), None) => Principal::SYSTEM,
        (Source::Http | Source::Rest | Source::Terminal(_), _) => issuer.principal,
        _ => Principal::on_behalf_of(identity(issuer, command).parse().ok(), Way::Inside),
    }
}

pub(in crate::console) fn profile_of(command: &Command) -> String {
    format!("{}.{}", command.short_verb(), command.subject()).trim_end_matches('.').into()
}

/// What the exit cannot overrule: sign-on, and that only administrators manage security.
fn require_standing(hub: &Hub, principal: &Principal, parsed: &Parsed) -> Result<(), Refusal> {
    hub.require_sign_on(principal)?;
    let name = parsed.command.name;
    if !parsed.command.is_of_security() || hub.is_administrator(principal) {
        return Ok(());
    }
    let why = match principal.user().and_then(|user| self_service(parsed, user)) {
        Some(true) if !principal.gave_password() => {
            format!("{name} needs a sign-on by password")
        }
        Some(_) => return Ok(()),
        None => format!("only an administrator may enter this {name}"),
    };
    Err(hub.violation(principal, why))
}

fn by_profile(hub: &Hub, issuer: &Issuer, command: &Command) -> Result<(), Refusal> {
    let (principal, verb) = (principal(issuer, command), command.verb());
    let access =
        if command.changes && verb != "/BROADCAST" { Access::Update } else { Access::Read };
    match issuer.source {
        _ if verb == "HELP" || command.is_of_security() => Ok(()),
        Source::Cmd { aoi: Aoi::Command, code, .. } => hub.authorise_destination(&principal, code),
        _ => hub.authorise(&principal, Class::Command, &profile_of(command), access),
    }
}

/// Says why `issuer` may not enter `command`, if that is so. One that is not `parsed` is a
/// terminal's about itself, and needs no profile.
pub(in crate::console) fn check(
    hub: &Hub,
    issuer: &Issuer,
    (command, parsed): (&Command, Option<&Parsed>),
    text: &str,
) -> Result<(), (Denial, String)> {
    let (name, settings) = (command.name, &hub.settings.console);
    let elsewhere = "Enter it with downey cmd";
    let wrong_way = |why: &str| Err((Denial::WrongWay, format!("{why} {name}. {elsewhere}.")));
    let record = |what: &str| {
        if hub.security.is_on() {
            hub.violation(&principal(issuer, command), what.trim_end_matches('.').into());
        }
    };
    let not_authorised = |why: String| {
        record(&why);
        Err((Denial::NotAuthorised, why))
    };
    let by_default = match issuer.source {
        Source::Terminal(_) if command.is_type_2() => return wrong_way("no terminal may enter"),
        Source::Cmd { .. } | Source::Icmd(_) if !command.is_for_programs() => {
            return wrong_way("no program may issue");
        }
        Source::Cmd { aoi: Aoi::No, code, .. } => {
            return not_authorised(format!("{code} may not call CMD. Define it with AOI=YES."));
        }
        Source::Icmd(_) if !settings.program_commands => {
            return not_authorised("console.program_commands bars ICMD.".into());
        }
        Source::Terminal(lterm)
            if settings.restrict_terminals
                && hub.lterms.master() != Some(lterm)
                && !command.is_for_any_terminal() =>
        {
            not_authorised(format!("of terminals, only the master may enter {name}. {elsewhere}."))
        }
        _ => Ok(()),
    };
    let denied = |refusal: Refusal| (Denial::NotAuthorised, refusal.to_string());
    let by_default = match parsed.filter(|_| hub.security.is_on()) {
        Some(parsed) => {
            require_standing(hub, &principal(issuer, command), parsed).map_err(denied)?;
            by_default.and_then(|()| by_profile(hub, issuer, command).map_err(denied))
        }
        None => by_default,
    };
    let Some(exit) = &hub.exits.command_authorisation else { return by_default };
    let asked = Asked {
        issuer,
        text,
        command: name,
        profile: profile_of(command),
        identity: identity(issuer, command),
        changes: command.changes,
        is_allowed: by_default.is_ok(),
    };
    guarded("command authorisation", || exit.authorise(&asked)).flatten().map_err(|why| {
        let why: String = why.trim_end_matches('.').chars().take(300).collect();
        let refused = format!("the authorisation exit refused {name}");
        if asked.is_allowed {
            record(&refused);
        }
        (Denial::NotAuthorised, format!("{refused}: {why}."))
    })
}
