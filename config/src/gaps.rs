//! What is valid IMS, but Downey does not act on.
//!
//! [`GAPS`] is the only list. The reader reports a feature only while it has a row there.

use crate::report::Severity::{self, Error, Warning};

/// An IMS feature that source can ask for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Feature {
    CopyInMember,
    Copy,
    Versioning,
    Exit,
    CaptureExit,
    CaptureOption,
    LinkBackup,
    MfsDevice,
    MfsHardware,
    Descriptor,
    GeneratedDescriptors,
    Security,
    SystemId,
}

/// A feature that has no effect.
pub struct Gap {
    pub feature: Feature,
    /// An error where ignoring the feature would give a program wrong data.
    pub severity: Severity,
    /// Macros, or keywords of them, that ask for it unless their value is `NO` or `NONE`.
    /// Where that takes more than a keyword to tell, the parser or a check names the feature.
    pub triggers: &'static [(&'static str, Option<&'static str>)],
    /// Completes "Downey does not act on".
    pub what: &'static str,
    pub remedy: &'static str,
}

pub const GAPS: &[Gap] = &[
    Gap {
        feature: Feature::CopyInMember,
        severity: Error,
        triggers: &[],
        what: "a COPY of a member that it cannot find, so statements would be missing",
        remedy: "put the member in this folder, in a file of its name with any extension",
    },
    Gap {
        feature: Feature::Copy,
        severity: Warning,
        triggers: &[],
        what: "a COPY of a member that it cannot find",
        remedy: "put the member in this folder, in a file of its name with any extension",
    },
    Gap {
        feature: Feature::Versioning,
        severity: Warning,
        triggers: &[("PCB", Some("DBVER")), ("PSBGEN", Some("DBLEVEL"))],
        what: "database versions",
        remedy: "every program sees the one DBD; make sure that its layout suits this one",
    },
    Gap {
        feature: Feature::Exit,
        severity: Warning,
        triggers: &[
            ("DBD", Some("PSNAME")),
            ("SEGM", Some("COMPRTN")),
            ("XDFLD", Some("PSELRTN")),
            ("TYPE", Some("EDIT")),
            ("LINEGRP", Some("EDIT")),
            ("TERMINAL", Some("EDIT")),
            ("SEG", Some("EXIT")),
            ("MFLD", Some("EXIT")),
        ],
        what: "exit routines",
        remedy: "the exit is never called; remove the keyword if nothing depends on it",
    },
    Gap {
        feature: Feature::CaptureExit,
        severity: Warning,
        triggers: &[],
        what: "data capture exit routines",
        remedy: "the changes are captured; follow them at /v1/changes, and write * for the name",
    },
    Gap {
        feature: Feature::CaptureOption,
        severity: Warning,
        triggers: &[],
        what: "the capture options INPOS and SSPCMD",
        remedy: "order twins by the id of each change; subset pointers are not captured",
    },
    Gap {
        feature: Feature::LinkBackup,
        severity: Warning,
        triggers: &[],
        what: "BACKUP=NO on a link",
        remedy: "every link restarts after a takeover, unless /PSTOP LINK has stopped it",
    },
    Gap {
        feature: Feature::MfsDevice,
        severity: Warning,
        triggers: &[],
        what: "layouts for printers, or for other devices than the usual 3270 displays",
        remedy: "this DEV is passed over; give the format one with TYPE=(3270,2) if it has none",
    },
    Gap {
        feature: Feature::MfsHardware,
        severity: Warning,
        triggers: &[
            ("DEV", Some("PEN")),
            ("DEV", Some("CARD")),
            ("DFLD", Some("PEN")),
            ("PDB", None),
            ("RESCAN", None),
        ],
        what: "light pens, card readers, partitions, outlining, validation, symbol sets or RESCAN",
        remedy: "the screen is shown without it; make sure that the keyboard can do the same",
    },
    Gap {
        feature: Feature::Descriptor,
        severity: Warning,
        triggers: &[],
        what: "automatic logon, or device descriptors",
        remedy: "a terminal must connect to get its output; give formats as macros",
    },
    Gap {
        feature: Feature::GeneratedDescriptors,
        severity: Warning,
        triggers: &[],
        what: "ETOFEAT's request for descriptors",
        remedy: "ETO is always on, and these terminals stay static; add a file of descriptors",
    },
    Gap {
        feature: Feature::Security,
        severity: Warning,
        triggers: &[("SECURITY", None)],
        what: "the SECURITY macro",
        remedy: "it protects nothing; `downey secure` turns security on, and commands make profiles",
    },
    Gap {
        feature: Feature::SystemId,
        severity: Warning,
        triggers: &[("IMSCTRL", Some("IMSID"))],
        what: "IMSID",
        remedy: "name the system with the setting system.id",
    },
];
