//! Which members of an IMSplex carry a command out.

use crate::console::grammar::Command;
use crate::console::parse::Parsed;

/// The commands about what each member has for itself.
const OF_EACH: &str = "/DISPLAY TRAN,/DISPLAY QUEUE,QUERY TRAN,/DISPLAY PGM,QUERY PGM,\
    /DISPLAY ACTIVE,/START REGION,/STOP REGION,/PSTOP REGION,/ASSIGN CLASS,/DISPLAY RTC,\
    QUERY HOST,UPDATE HOST,/DISPLAY DB,QUERY DB,/DISPLAY AREA,QUERY AREA,/DISPLAY POOL,QUERY POOL,\
    UPDATE POOL,QUERY ODBM,UPDATE ODBM,/DISPLAY MODIFY,QUERY OLC,/DISPLAY LTERM,QUERY LTERM,\
    /DISPLAY NODE,/DISPLAY LINE,QUERY NODE,/DISPLAY USER,QUERY USER,/BROADCAST ACTIVE,/TRACE SET,\
    /DISPLAY TRACE,QUERY TRACE,/DISPLAY MONITOR,/DISPLAY LINK,QUERY MSLINK,\
    /DISPLAY MSNAME,QUERY MSNAME,QUERY ROUTER,UPDATE ROUTER,CREATE AFFINITY,DELETE AFFINITY,\
    /DISPLAY STATUS,QUERY ACTOR,/CHECKPOINT,/CHECKPOINT FREEZE,/CHECKPOINT DUMPQ,/CHECKPOINT PURGE,\
    QUERY HEALTH,QUERY LOCK,QUERY OTMATI,/DISPLAY OTMA,/DISPLAY SHUTDOWN,/DISPLAY AOITOKEN,\
    /PSTOP AOITOKEN,QUERY IMSPLEX,QUERY MEMBER,/START VGRS,/STOP VGRS,/ASSIGN CPRI";

const STATUS_VERBS: &str = "/START /STOP /PSTOP /PURGE /LOCK /UNLOCK /DBDUMP /DBRECOVERY UPDATE";
const STATUS_SUBJECTS: &str = "TRAN PGM CLASS DB AREA";
const DEFINING_VERBS: &str = "CREATE DELETE /ASSIGN /RSTART /CHANGE /MSASSIGN";
/// What those verbs also act on, and is neither a status nor a definition that members share.
const OTHER_SUBJECTS: &str = "DEADLETTER TIMER CALL DEFN SDEP OLREORG OLDS WADS AUTOARCH CCTL \
    SUBSYS BACKUP SURVEILLANCE SYSTEM";

/// How a command is spread. Its *master* is the member where it was entered, or if the route leaves
/// that out, the first that the route names.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::console) enum Reach {
    /// Each member of the route runs it for itself.
    Each,
    /// The master stores a status for all. The others then run it too, which stores nothing new,
    /// and so answer for their own programs.
    Status,
    /// The master stores a status or a definition for all.
    Shared,
    /// The master acts on, or shows, what there is one of.
    Once,
    /// The member that has prepared an online change runs it.
    Preparer,
    /// Each member is asked, and the one that has the link answers.
    LinkOwner,
    /// It may hold a secret, so it stays where it was entered and out of the engine.
    Here,
}

fn is_among(word: &str, words: &str) -> bool {
    words.split_whitespace().any(|it| it == word)
}

impl Command {
    /// Its reach, unless its keywords give it another.
    pub(in crate::console) fn reach(&self) -> Reach {
        let (verb, subject) = (self.verb(), self.subject());
        let sets_status = is_among(verb, STATUS_VERBS);
        match self.name {
            _ if self.is_of_security() || verb == "/SIGN" => Reach::Here,
            name if OF_EACH.split(',').any(|it| it == name) => Reach::Each,
            "/MODIFY COMMIT" | "/MODIFY ABORT" | "TERMINATE OLC" => Reach::Preparer,
            _ if verb == "/MSVERIFY" => Reach::LinkOwner,
            _ if !self.changes || is_among(subject, OTHER_SUBJECTS) => Reach::Once,
            _ if sets_status && is_among(subject, STATUS_SUBJECTS) => Reach::Status,
            _ if sets_status || is_among(verb, DEFINING_VERBS) => Reach::Shared,
            _ => Reach::Once,
        }
    }

    pub(in crate::console) fn shuts_down(&self) -> bool {
        self.verb() == "/CHECKPOINT" && !self.subject().is_empty()
    }
}

impl Parsed {
    /// Its `SCOPE`, `GLOBAL` or `LOCAL`. The `LOCAL` of `/MSASSIGN` means something else.
    pub(super) fn scope_keyword(&self) -> Option<&str> {
        let mut keywords = self.arguments.iter().map(|argument| argument.keyword.as_str());
        let found = keywords.find(|keyword| is_among(keyword, "SCOPE GLOBAL LOCAL"));
        found.filter(|_| self.command.verb() != "/MSASSIGN")
    }

    fn values(&self, keyword: &'static str) -> impl Iterator<Item = &str> {
        let given = self.arguments.iter().filter(move |argument| argument.keyword == keyword);
        given.flat_map(|argument| &argument.values).map(|word| word.text.as_str())
    }

    pub(super) fn lists(&self, keyword: &'static str, value: &str) -> bool {
        self.values(keyword).any(|it| it == value)
    }

    pub(super) fn reach(&self) -> Reach {
        let switched: Vec<_> = self.values("START").chain(self.values("STOP")).collect();
        let keywords = self.arguments.iter().map(|argument| argument.keyword.as_str());
        let set: Vec<_> = keywords.filter_map(|it| it.strip_prefix("SET.")).collect();
        match self.command.reach() {
            Reach::Once if self.lists("PHASE", "COMMIT") => Reach::Preparer,
            // A quiesce is a lock, which one member holds against all.
            Reach::Status if self.lists("START", "QUIESCE") => Reach::Once,
            Reach::Status | Reach::Shared if matches!(switched[..], ["TRACE" | "QUIESCE"]) => {
                Reach::Each
            }
            // A current priority is not stored, so each member must be given it.
            Reach::Status if set == ["CPRI"] => Reach::Each,
            Reach::Status if set.contains(&"CPRI") => Reach::Status,
            Reach::Status if set.iter().any(|it| *it != "LOCK") => Reach::Shared,
            reach => reach,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::console::{parse, table};

    #[test]
    fn the_list_names_only_commands() {
        for name in OF_EACH.split(',') {
            assert!(table::commands().any(|command| command.name == name), "{name}");
        }
    }

    #[test]
    fn what_must_not_happen_twice_has_one_member() {
        for (text, reach) in [
            ("QUE TRAN NAME(A) DATA(1)", Reach::Once),
            ("/DEQ TRAN A PURGE1", Reach::Once),
            ("/BRO LTERM A. Hello", Reach::Once),
            ("UPD DEADLETTER NAME(A) OPTION(REQUEUE)", Reach::Once),
            ("UPD DB NAME(A) START(QUIESCE) SET(TIMEOUT(9))", Reach::Once),
            ("UPD DB NAME(A) STOP(QUIESCE)", Reach::Each),
            ("UPD TRAN NAME(A) START(TRACE)", Reach::Each),
            ("UPD TRAN NAME(A) START(TRACE,Q)", Reach::Status),
            ("UPD TRAN NAME(A) SET(LOCK(ON))", Reach::Status),
            ("UPD TRAN NAME(A) SET(CLASS(2))", Reach::Shared),
            ("CRE TRAN NAME(A) SET(PGM(P))", Reach::Shared),
            ("/STO DC", Reach::Shared),
            ("INIT OLC PHASE(PREPARE) TYPE(ALL)", Reach::Once),
            ("INIT OLC PHASE(COMMIT)", Reach::Preparer),
            ("CRE USERID NAME(A) PASSWORD(hush) ROUTE(B)", Reach::Here),
        ] {
            assert_eq!(parse::parse(text).ok().map(|it| it.reach()), Some(reach), "{text}");
        }
    }
}
