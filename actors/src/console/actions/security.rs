//! Users, groups, profiles and their secrets. No profile opens these commands: they are an
//! administrator's, but for the few by which a user looks after its own secrets.

use std::collections::BTreeSet;

use downey_config::Name;
use downey_runtime::Timestamp;
use downey_runtime::record::Record;
use serde_json::Value;

use crate::console::call::{Call, Outcome, Trouble};
use crate::console::csl::{authority, timetable};
use crate::console::grammar::Kind::{self, Count, Generic, Topic, Word};
use crate::console::grammar::Takes::{One, Several, Text};
use crate::console::grammar::{Clause, Command};
use crate::console::mistake::Mistake;
use crate::console::parse::Parsed;
use crate::console::report::{Code, MAX_ROWS, Report, calendar, time_cell};
use crate::console::table;
use crate::console::words::fits;
use crate::security::directory::{Directory, Fact, PassKind, Profile, User};
use crate::security::secrets::Hashed;
use crate::security::violations::{self, Violation};
use crate::security::{Access, Class, check_password};

/// The most users, the most groups, and the most profiles.
const MAX_ENTRIES: usize = 100_000;
/// The most groups of one user, and the most users and groups in one profile.
const MAX_LISTED: usize = 1000;
const MAX_RESOURCE_BYTES: usize = 24;
const USUAL_VIOLATIONS: usize = 50;

const NAME: Clause = Clause::required("NAME", One(Kind::Name));
const NAMES: Clause = Clause::required("NAME", Several(Kind::Name));
const ANY_NAMES: Clause = Clause::optional("NAME", Several(Generic));
const PASSWORD: Clause = Clause::optional("PASSWORD", Text);
const ADMIN: Clause = Clause::optional("ADMIN", One(Word(&["Y", "N"])));
const OF_USER: Clause = Clause::optional("USERID", One(Kind::Name));
const TYPE: Clause = Clause::required("TYPE", One(Word(&Class::WORDS)));
const RESOURCES: Clause = Clause::required("NAME", Several(Topic));
const UACC: Clause = Clause::optional("UACC", One(Word(&Access::WORDS)));

const fn ids(keyword: &'static str) -> Clause {
    Clause::optional(keyword, Several(Kind::Name))
}

pub const COMMANDS: &[Command] = &[
    Command::changes("UPDATE SECURITY", |call| Box::pin(switch(call)))
        .with(&[
            Clause::required("START|STOP", One(Word(&["CHECKS"]))),
            Clause::optional("ADMIN", One(Kind::Name)),
            PASSWORD,
        ])
        .about("Turns security on or off. ADMIN and PASSWORD make the first administrator, as `downey secure` does.")
        .example("UPD SECURITY START(CHECKS) ADMIN(ANN) PASSWORD(a long phrase)"),
    Command::reads("QUERY SECURITY", |call| Box::pin(query_switch(call)))
        .about("Shows whether security is on, and counts users, groups and profiles.")
        .example("QRY SECURITY"),
    Command::changes("CREATE USERID", |call| Box::pin(set_user(call)))
        .with(&[NAME, PASSWORD, ids("JOIN"), ADMIN])
        .about("Makes a user. One with no password signs on only by token or ticket. JOIN names its groups.")
        .example("CRE USERID NAME(BOB) PASSWORD(another phrase) JOIN(TELLERS)"),
    Command::changes("UPDATE USERID", |call| Box::pin(set_user(call)))
        .with(&[
            NAME,
            PASSWORD,
            ids("JOIN"),
            ids("LEAVE"),
            ADMIN,
            Clause::optional("START|STOP", One(Word(&["SIGNON"]))),
        ])
        .about("Changes a user. STOP bars it everywhere at once. START undoes that, and a lockout.")
        .example("UPD USERID NAME(BOB) START(SIGNON)"),
    Command::changes("DELETE USERID", |call| Box::pin(delete_users(call)))
        .with(&[NAMES])
        .about("Removes users, with their tokens and their places in profiles.")
        .example("DEL USERID NAME(BOB)"),
    Command::reads("QUERY USERID", |call| Box::pin(query_users(call)))
        .with(&[ANY_NAMES])
        .about("Lists users, with their groups and states.")
        .example("QRY USERID NAME(B*)"),
    Command::changes("CREATE GROUP", |call| Box::pin(create_groups(call)))
        .with(&[NAMES])
        .about("Makes groups. No group has the name of a user.")
        .example("CRE GROUP NAME(TELLERS)"),
    Command::changes("DELETE GROUP", |call| Box::pin(delete_groups(call)))
        .with(&[NAMES])
        .about("Removes groups, from their members and from profiles too.")
        .example("DEL GROUP NAME(TELLERS)"),
    Command::reads("QUERY GROUP", |call| Box::pin(query_groups(call)))
        .with(&[ANY_NAMES])
        .about("Lists groups, with their members.")
        .example("QRY GROUP"),
    Command::changes("CREATE PROFILE", |call| Box::pin(set_profiles(call)))
        .with(&[TYPE, RESOURCES, UACC, ids("NONE"), ids("READ"), ids("UPDATE")])
        .about("Protects resources, whose names may be generic. NONE, READ and UPDATE give users and groups that access, and UACC gives it to the rest.")
        .example("CRE PROFILE TYPE(TRAN) NAME(DEB*) READ(TELLERS)"),
    Command::changes("UPDATE PROFILE", |call| Box::pin(set_profiles(call)))
        .with(&[TYPE, RESOURCES, UACC, ids("NONE"), ids("READ"), ids("UPDATE"), ids("REMOVE")])
        .about("Changes the profiles that have exactly these names. REMOVE takes users and groups off them.")
        .example("UPD PROFILE TYPE(TRAN) NAME(DEB*) NONE(BOB)"),
    Command::changes("DELETE PROFILE", |call| Box::pin(set_profiles(call)))
        .with(&[TYPE, RESOURCES])
        .about("Removes the profiles that have exactly these names.")
        .example("DEL PROFILE TYPE(TRAN) NAME(DEB*)"),
    Command::reads("QUERY PROFILE", |call| Box::pin(query_profiles(call)))
        .with(&[Clause { required: false, ..TYPE }, Clause { required: false, ..RESOURCES }])
        .about("Lists profiles, with who has each access.")
        .example("QRY PROFILE TYPE(TRAN)"),
    Command::changes("CREATE TOKEN", |call| Box::pin(create_token(call)))
        .with(&[NAME, OF_USER, Clause::optional("EXPIRES", One(Topic))])
        .about("Makes an API token, by default for the issuer, and shows it this once. EXPIRES takes a span such as 90D.")
        .example("CRE TOKEN NAME(NIGHTLY) USERID(BOB) EXPIRES(90D)"),
    Command::changes("DELETE TOKEN", |call| Box::pin(delete_tokens(call)))
        .with(&[NAMES, OF_USER])
        .about("Revokes tokens, also on connections that are open.")
        .example("DEL TOKEN NAME(NIGHTLY) USERID(BOB)"),
    Command::reads("QUERY TOKEN", |call| Box::pin(query_tokens(call)))
        .with(&[OF_USER])
        .about("Lists the names of a user's tokens.")
        .example("QRY TOKEN USERID(BOB)"),
    Command::changes("CREATE TICKET", |call| Box::pin(create_ticket(call)))
        .with(&[OF_USER])
        .about("Makes eight characters that stand for a user's password, once, within security.ticket_lifetime.")
        .example("CRE TICKET USERID(BOB)"),
    Command::reads("QUERY VIOLATION", |call| Box::pin(query_violations(call)))
        .with(&[OF_USER, Clause::optional("LIMIT", One(Count))])
        .about("Lists the newest 50 failed sign-ons and refusals.")
        .example("QRY VIOLATION LIMIT(20)"),
];

/// Why one name failed.
type Objection = (Code, String);

fn objection<T>(code: Code, why: impl Into<String>) -> Result<T, Objection> {
    Err((code, why.into()))
}

impl Command {
    /// Whether it is one of these.
    pub(in crate::console) fn is_of_security(&self) -> bool {
        COMMANDS.iter().any(|own| own.name == self.name)
    }

    /// Whether its answer holds a secret.
    pub(in crate::console) fn answers_with_secret(&self) -> bool {
        matches!(self.name, "CREATE TOKEN" | "CREATE TICKET")
    }
}

/// Whether a command only looks after the secrets of `user`, and if so whether it makes a new one.
pub(in crate::console) fn self_service(parsed: &Parsed, user: Name) -> Option<bool> {
    let given = &parsed.arguments[1..];
    let names_only_user = |keyword: &str| {
        let named = given.iter().filter(|it| it.keyword == keyword).flat_map(|it| &it.values);
        named.into_iter().all(|word| word.is(user.as_str()))
    };
    let has_only = |keywords: &[&str]| given.iter().all(|it| keywords.contains(&&*it.keyword));
    match parsed.command.name {
        "CREATE TOKEN" | "CREATE TICKET" if names_only_user("USERID") => Some(true),
        "DELETE TOKEN" | "QUERY TOKEN" if names_only_user("USERID") => Some(false),
        "UPDATE USERID" if names_only_user("NAME") && has_only(&["NAME", "PASSWORD"]) => Some(true),
        _ => None,
    }
}

fn names(call: &Call, keyword: &str) -> Vec<Name> {
    call.values(keyword).iter().filter_map(|word| word.text.parse().ok()).collect()
}

/// The user whose secrets a command is about.
fn owner(call: &Call) -> Result<Name, Mistake> {
    let named = names(call, "USERID").pop().or(call.issuer.principal.user());
    named.ok_or_else(|| Mistake::not_among(&call.parsed.end, &["USERID"]))
}

fn joined<'n>(names: impl IntoIterator<Item = &'n Name>) -> Value {
    downey_config::wording::joined(names, ",").into()
}

async fn directory(call: &Call) -> Result<std::sync::Arc<Directory>, Trouble> {
    call.hub.refresh_security().await?;
    Ok(call.hub.security.directory())
}

/// Makes one change, and reports it under `name`.
async fn change(
    call: &Call,
    report: &mut Report<'_>,
    name: &str,
    facts: impl Fn(&Directory) -> Result<Vec<Fact>, Objection>,
) -> Result<(), Trouble> {
    match call.hub.change_directory(facts).await? {
        Ok(()) => report.add(name, Vec::new()),
        Err((code, why)) => report.fail(name, code, why),
    }
    Ok(())
}

async fn new_password(call: &Call, user: Name) -> Result<Option<Hashed>, Trouble> {
    let Some(word) = call.values("PASSWORD").first() else { return Ok(None) };
    check_password(user, &word.text).map_err(|why| Mistake::new(word, why))?;
    call.hub.hash_password(&word.text).await.map(Some).map_err(Trouble::Refused)
}

async fn switch(call: &Call) -> Outcome {
    let (mut report, first) = (Report::new(call, "Name"), names(call, "ADMIN").pop());
    if let Some(word) = call.word("ADMIN").or(call.word("PASSWORD"))
        && !(call.has("START") && call.has("ADMIN") && call.has("PASSWORD"))
    {
        return Err(Mistake::new(word, "ADMIN and PASSWORD go together, and with START.").into());
    }
    let first = match first {
        Some(name) => new_password(call, name).await?.map(|password| (name, password)),
        None => None,
    };
    let facts = |now: &Directory| match (&first, call.hub.settings.exposed_listener()) {
        (Some((name, password)), _) => now
            .secured_by(*name, password.clone())
            .map_err(|why| (Code::Exists, format!("{name} {why}"))),
        (None, Some((setting, _))) if call.has("STOP") => objection(
            Code::WrongState,
            format!("stays on while other machines can reach {setting}"),
        ),
        (None, _) if call.has("START") && !now.users.values().any(|user| user.can_administer()) => {
            objection(Code::WrongState, "needs an administrator; give ADMIN and PASSWORD")
        }
        (None, _) => Ok(vec![Fact::Switch(call.has("START"))]),
    };
    change(call, &mut report, "SECURITY", facts).await?;
    report.finish()
}

async fn query_switch(call: &Call) -> Outcome {
    let (now, mut report) = (directory(call).await?, Report::new(call, "Name"));
    let allows = call.hub.settings.security.allow_unprofiled;
    let fields = vec![
        ("LclStat", if now.is_on { "ON" } else { "OFF" }.into()),
        ("Unprofiled", if allows { "ALLOWED" } else { "REFUSED" }.into()),
        ("Users", now.users.len().into()),
        ("Groups", now.groups.len().into()),
        ("Profiles", now.profiles().count().into()),
    ];
    report.add("SECURITY", fields);
    report.finish()
}

/// Refuses to leave a secured system with nobody who could manage it.
fn replace_user(now: &Directory, name: Name, user: Option<User>) -> Result<Fact, Objection> {
    let is_another =
        |(other, user): (&Name, &std::sync::Arc<User>)| *other != name && user.can_administer();
    if now.is_on
        && !user.as_ref().is_some_and(User::can_administer)
        && !now.users.iter().any(is_another)
    {
        return objection(
            Code::InUse,
            "is the last administrator with a password; make another first",
        );
    }
    Ok(Fact::User(name, user))
}

fn require_free(now: &Directory, name: Name, count: usize) -> Result<(), Objection> {
    match now.knows(name) {
        true => objection(Code::Exists, "exists already, as a user or a group"),
        false => require_room(count),
    }
}

/// Refuses one more user, group or profile beside `count` of its kind.
fn require_room(count: usize) -> Result<(), Objection> {
    match count < MAX_ENTRIES {
        true => Ok(()),
        false => objection(Code::WrongState, format!("there are {MAX_ENTRIES} already")),
    }
}

async fn set_user(call: &Call) -> Outcome {
    let (mut report, name) = (Report::new(call, "UserID"), names(call, "NAME")[0]);
    let (is_new, password) = (call.command().verb() == "CREATE", new_password(call, name).await?);
    let facts = |now: &Directory| {
        let mut user = match now.users.get(&name) {
            _ if is_new => require_free(now, name, now.users.len()).map(|()| User::new())?,
            Some(user) => User::clone(user),
            None => return objection(Code::NotFound, "not found; CRE USERID makes it"),
        };
        if let Some(group) = names(call, "JOIN").iter().find(|it| !now.groups.contains(it)) {
            return objection(
                Code::Invalid,
                format!("there is no group {group}; CRE GROUP makes it"),
            );
        }
        user.groups.extend(names(call, "JOIN"));
        user.groups.retain(|group| !call.lists("LEAVE", group.as_str()));
        if user.groups.len() > MAX_LISTED {
            return objection(Code::Invalid, format!("would have over {MAX_LISTED} groups"));
        }
        password.iter().for_each(|password| user.set_password(password.clone()));
        if call.has("ADMIN") {
            user.is_administrator = call.lists("ADMIN", "Y");
        }
        if call.has("START") || call.has("STOP") {
            (user.is_stopped, user.locked_until) = (call.has("STOP"), Timestamp(0));
        }
        Ok(vec![replace_user(now, name, Some(user))?])
    };
    change(call, &mut report, name.as_str(), facts).await?;
    if call.has("START") {
        call.hub.forget_attempts(name);
    }
    report.finish()
}

async fn delete_users(call: &Call) -> Outcome {
    let mut report = Report::new(call, "UserID");
    for name in names(call, "NAME") {
        let facts = |now: &Directory| match now.users.contains_key(&name) {
            true => {
                Ok(now.without_permits_of(name).chain([replace_user(now, name, None)?]).collect())
            }
            false => objection(Code::NotFound, "not found"),
        };
        change(call, &mut report, name.as_str(), facts).await?;
        call.hub.forget_attempts(name);
    }
    report.finish()
}

async fn query_users(call: &Call) -> Outcome {
    let (all, mut report) = (directory(call).await?, Report::new(call, "UserID"));
    let now = call.hub.env().now();
    for (name, user) in call.select(&*all.users, &mut report) {
        let locked_until = Some(user.locked_until).filter(|until| now < *until);
        let states = super::words_for([
            (user.is_administrator, "ADMIN"),
            (user.is_stopped, "STOSGN"),
            (locked_until.is_some(), "LOCKED"),
            (user.password.is_none(), "NOPASSWORD"),
        ]);
        let fields = vec![
            ("Groups", joined(&user.groups)),
            ("LclStat", states.join(",").into()),
            ("LockedUntil", time_cell(locked_until)),
        ];
        report.add(name, fields);
    }
    report.finish()
}

async fn create_groups(call: &Call) -> Outcome {
    let mut report = Report::new(call, "Group");
    for name in names(call, "NAME") {
        let facts = |now: &Directory| {
            require_free(now, name, now.groups.len()).map(|()| vec![Fact::Group(name, true)])
        };
        change(call, &mut report, name.as_str(), facts).await?;
    }
    report.finish()
}

async fn delete_groups(call: &Call) -> Outcome {
    let mut report = Report::new(call, "Group");
    for name in names(call, "NAME") {
        let facts = |now: &Directory| {
            if !now.groups.contains(&name) {
                return objection(Code::NotFound, "not found");
            }
            let members = now.users.iter().filter(|(_, user)| user.groups.contains(&name));
            let leavers = members.map(|(member, user)| {
                let mut user = User::clone(user);
                user.groups.remove(&name);
                Fact::User(*member, Some(user))
            });
            Ok(leavers
                .chain(now.without_permits_of(name))
                .chain([Fact::Group(name, false)])
                .collect())
        };
        change(call, &mut report, name.as_str(), facts).await?;
    }
    report.finish()
}

async fn query_groups(call: &Call) -> Outcome {
    let (all, mut report) = (directory(call).await?, Report::new(call, "Group"));
    let mut members: std::collections::BTreeMap<Name, BTreeSet<Name>> =
        all.groups.iter().map(|group| (*group, BTreeSet::new())).collect();
    for (name, user) in all.users.iter() {
        user.groups.iter().for_each(|group| _ = members.entry(*group).or_default().insert(*name));
    }
    for (name, members) in call.select(&members, &mut report) {
        report.add(name, vec![("Members", joined(members))]);
    }
    report.finish()
}

fn class(call: &Call) -> Option<Class> {
    Class::ALL.into_iter().find(|class| call.lists("TYPE", class.word()))
}

fn resources(call: &Call) -> Result<Vec<&str>, Mistake> {
    let has_parts = class(call).is_none_or(|it| matches!(it, Class::Command | Class::Facility));
    let allowed = |c: char| c.is_ascii_alphanumeric() || "@#$*%.".contains(c);
    let fits = |text: &str| match has_parts {
        true => text.len() <= MAX_RESOURCE_BYTES && text.chars().all(allowed),
        false => Generic.accepts(text),
    };
    match call.names().iter().find(|word| !fits(&word.text)) {
        Some(word) if has_parts => Err(Mistake::new(
            word,
            format!(
                "Expected a name such as STO.TRAN or QRY.*, of up to {MAX_RESOURCE_BYTES} characters."
            ),
        )),
        Some(word) => Err(Mistake::unexpected(word, &Generic.expectation(), &[])),
        None => Ok(call.names().iter().map(|word| &*word.text).collect()),
    }
}

fn permit(call: &Call, now: &Directory, mut profile: Profile) -> Result<Profile, Objection> {
    for access in Access::ALL {
        if call.lists("UACC", access.word()) {
            profile.universal = access;
        }
        for id in names(call, access.word()) {
            if !now.knows(id) {
                return objection(Code::Invalid, format!("there is no user or group {id}"));
            }
            profile.permits.insert(id, access);
        }
    }
    profile.permits.retain(|id, _| !call.lists("REMOVE", id.as_str()));
    match profile.permits.len() <= MAX_LISTED {
        true => Ok(profile),
        false => {
            objection(Code::Invalid, format!("would list over {MAX_LISTED} names; use groups"))
        }
    }
}

/// A profile that fits none would seem to protect something, and would not.
fn fits_a_command(generic: &str) -> bool {
    table::commands().any(|command| fits(generic, &authority::profile_of(command)))
}

async fn set_profiles(call: &Call) -> Outcome {
    let (mut report, class) = (Report::new(call, "Name"), class(call).unwrap_or(Class::Other));
    for name in resources(call)? {
        let facts = |now: &Directory| {
            let profile = match (call.command().verb(), now.profile(class, name)) {
                ("CREATE", Some(_)) => {
                    return objection(Code::Exists, "exists already; UPD PROFILE changes it");
                }
                ("CREATE", None) if class == Class::Command && !fits_a_command(name) => {
                    let form = "give the short verb and first keyword, as in STO.TRAN or STO.*";
                    return objection(Code::Invalid, format!("fits no command; {form}"));
                }
                ("CREATE", None) => {
                    require_room(now.profiles().count())?;
                    Some(permit(call, now, Profile::default())?)
                }
                (_, None) => return objection(Code::NotFound, "not found; QRY PROFILE lists them"),
                ("UPDATE", Some(profile)) => Some(permit(call, now, profile.clone())?),
                (_, Some(_)) => None,
            };
            Ok(vec![Fact::Profile(class, name.into(), profile)])
        };
        change(call, &mut report, name, facts).await?;
    }
    report.finish()
}

async fn query_profiles(call: &Call) -> Outcome {
    let (wanted, all, mut report) =
        (resources(call)?, directory(call).await?, Report::new(call, "Name"));
    for (class, name, profile) in all.profiles() {
        let is_wanted = wanted.is_empty() || wanted.iter().any(|generic| fits(generic, name));
        if is_wanted && call.lets_pass("TYPE", &[class.word()]) {
            let with =
                |access| joined(profile.permits.iter().filter(|it| *it.1 == access).map(|it| it.0));
            let fields = vec![
                ("Type", class.word().into()),
                ("UACC", profile.universal.word().into()),
                ("None", with(Access::None)),
                ("Read", with(Access::Read)),
                ("Update", with(Access::Update)),
            ];
            report.add(name, fields);
        }
    }
    report.finish()
}

async fn hand_out(call: &Call, kind: PassKind, lifetime: Option<std::time::Duration>) -> Outcome {
    let (user, mut report) = (owner(call)?, Report::new(call, "UserID"));
    match call.hub.make_pass(user, kind, lifetime).await.map_err(Trouble::Refused)? {
        Ok((secret, pass)) => {
            report.add(user, vec![("Expires", time_cell(pass.expires)), ("Secret", secret.into())]);
            report.note("The secret is shown only this once.");
        }
        Err(why) => report.fail(user, Code::Invalid, why),
    }
    report.finish()
}

async fn create_token(call: &Call) -> Outcome {
    let span = call.values("EXPIRES").first().map(|word| {
        let expected = || Mistake::new(word, "Expected a span such as 90S, 5M, 2H or 1D.");
        timetable::span(&word.text).ok_or_else(expected)
    });
    hand_out(call, PassKind::Token(names(call, "NAME")[0]), span.transpose()?).await
}

async fn create_ticket(call: &Call) -> Outcome {
    hand_out(call, PassKind::Ticket, Some(call.hub.settings.security.ticket_lifetime)).await
}

async fn delete_tokens(call: &Call) -> Outcome {
    let (owner, mut report) = (owner(call)?, Report::new(call, "Token"));
    for name in names(call, "NAME") {
        let revoke = |user: &mut User| {
            let at = user.passes.iter().position(|pass| pass.kind == PassKind::Token(name));
            at.map(|at| _ = user.passes.remove(at)).ok_or("has no such token")
        };
        match call.hub.change_user(owner, revoke).await? {
            Ok(()) => report.add(name, Vec::new()),
            Err(why) => report.fail(name, Code::NotFound, format!("{owner} {why}")),
        }
    }
    report.finish()
}

async fn query_tokens(call: &Call) -> Outcome {
    let (owner, all, mut report) =
        (owner(call)?, directory(call).await?, Report::new(call, "Token"));
    let Some(user) = all.users.get(&owner) else {
        report.fail("", Code::NotFound, format!("{owner} is no user"));
        return report.finish();
    };
    for pass in user.passes.iter().filter(|pass| pass.is_valid(|| call.hub.env().now())) {
        if let PassKind::Token(name) = pass.kind {
            let (made, expires) = (time_cell(Some(pass.made)), time_cell(pass.expires));
            report.add(
                name,
                vec![("UserID", owner.as_str().into()), ("Made", made), ("Expires", expires)],
            );
        }
    }
    report.finish()
}

async fn query_violations(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, "Time"));
    let limit = call.values("LIMIT").first().and_then(|word| word.text.parse().ok());
    let (limit, user) =
        (limit.unwrap_or(USUAL_VIOLATIONS).min(MAX_ROWS), names(call, "USERID").pop());
    hub.store_violations().await?;
    let mut found = Vec::new();
    hub.read_backwards(violations::extent(), |_, value| {
        found.extend(
            Some(Violation::from_value(value)?).filter(|it| user.is_none() || it.user == user),
        );
        Ok(found.len() <= limit)
    })
    .await?;
    if found.len() > limit {
        report.note("There are earlier ones. LIMIT reaches them.");
    }
    for Violation { time, user, source, what, count } in found.into_iter().take(limit).rev() {
        let fields = vec![
            ("UserID", user.as_ref().map_or("", Name::as_str).into()),
            ("Source", source.into()),
            ("Count", count.into()),
            ("Text", what.into()),
        ];
        report.add(format!("{:.3}", calendar(time)), fields);
    }
    report.finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn there_is_room_for_as_many_users_groups_and_profiles_as_the_manual_says() {
        let (now, name) = (Directory::default(), Name::new("ANN"));
        for check in [&require_room as &dyn Fn(_) -> _, &|count| require_free(&now, name, count)] {
            assert!(check(99_999).is_ok());
            let (code, why) = check(100_000).err().unwrap();
            assert!(matches!(code, Code::WrongState));
            assert_eq!(why, "there are 100000 already");
        }
    }
}
