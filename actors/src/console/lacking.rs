//! IMS's own vocabulary, so that what Downey lacks is not mistaken for a slip of the finger.
//!
//! The command table is searched first, so a word may stay here when a command comes to use it.

const TYPE_1_VERBS: &str = "/ACTIVATE /ALLOCATE /CANCEL /CHANGE /CLSDST /COMPT /CQCHKPT /CQQUERY \
    /CQSET /DELETE /DIAGNOSE /END /ERESTART /EXCLUSIVE /EXIT /FORMAT /HOLD /IAM /IDLE /LOG \
    /LOOPTEST /MODIFY /MONITOR /MSASSIGN /MSVERIFY /NRESTART /OPNDST /QUIESCE /RCLSDST /RCOMPT \
    /RDISPLAY /RECOVER /RELEASE /RESET /RMCHANGE /RMDELETE /RMGENJCL /RMINIT /RMLIST /RMNOTIFY \
    /RSTART /RTAKEOVER /SECURE /SET /SIGN /SMCOPY /SSR /SWITCH /TEST /TRACE /VUNLOAD";

const TYPE_2_VERBS: &str =
    "CREATE CRE DELETE DEL EXPORT EXP IMPORT IMP INITIATE INIT QUEUE QUE REFRESH TERMINATE TERM";

const KEYWORDS: &str = "ABDUMP ACCESS ACCTYPE ADS AFFINITY AOITOKEN APPC AREA ASSIGNMENT AUTOARCH \
    BACKUP BMPTYPE CANCEL CCTL CLASS CMTMODE CONV CONVERSATION CPRI CQS DATAGRP DBD DBDESC DC DEFN \
    DOPT FDR FEOV FP GLOBAL GPSB HSB IMS IMSPLEX JOBNAME LANG LCT LINE LINK LOCAL LPRI LTERM \
    LUNAME MAXRGN MEMBER MODIFY MSDB MSNAME MSPLINK NODE NPRI ODBM OLC OLDS OLREORG OTMA OTMATI \
    PARLIM PGM PGMDESC PLCT PLCTTIME POOL PRIORITY PSB PTERM QUIESCE RESIDENT RTC RTCODE SCHDTYPE \
    SCOPE SEGNO SEGSZ SERIAL SERVGRP SHUTDOWN STRUCTURE SUBSYS SURVEILLANCE SYSID SYSTEM TMEMBER \
    TRACE TRANDESC TRANSTAT UOR USER USERID WADS WFI WORK";

/// The IMS verb that `word` is, or abbreviates. A slash is optional, as it is for our own verbs.
pub(super) fn verb(word: &str) -> Option<&'static str> {
    let type_2 = TYPE_2_VERBS.split(' ').find(|verb| *verb == word);
    type_2.or_else(|| TYPE_1_VERBS.split(' ').find(|verb| abbreviates(word, verb)))
}

/// Whether `word` is three or more letters of a type-1 verb.
pub(super) fn abbreviates(word: &str, verb: &str) -> bool {
    let letters = word.strip_prefix('/').unwrap_or(word);
    letters.len() >= 3 && verb.strip_prefix('/').is_some_and(|verb| verb.starts_with(letters))
}

pub(super) fn is_keyword(word: &str) -> bool {
    KEYWORDS.split(' ').any(|keyword| keyword == word)
}
