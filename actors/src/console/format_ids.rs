//! The three characters by which an automated operator tells the lines of a display apart: a letter
//! for the display, and a number for the sort of line.

use super::Source;
use super::call::Call;

const STAMP: &str = "X99";
const HEADING: u8 = 70;
const REMARK: u8 = 50;
const DATA: u8 = 2;
/// The data of `/DISPLAY ACTIVE`.
const REGION: u8 = 52;

/// Whether the answer to `call` is to have them.
pub(super) fn are_wanted(call: &Call) -> bool {
    call.hub.settings.console.format_ids
        && call.command().verb() == "/DISPLAY"
        && matches!(call.issuer.source, Source::Cmd { .. } | Source::Icmd(_))
}

fn letter_of(subject: &str) -> char {
    match subject {
        "ACTIVE" | "AOITOKEN" => 'A',
        "PSB" => 'B',
        "CONV" => 'C',
        "AREA" | "DB" => 'D',
        "MSNAME" => 'E',
        "LTERM" => 'F',
        "SHUTDOWN" => 'G',
        "HSB" => 'H',
        "ASSIGNMENT" => 'I',
        "DBD" => 'J',
        "LINK" => 'K',
        "LINE" => 'L',
        "MASTER" => 'M',
        "NODE" => 'N',
        "PGM" => 'P',
        "QCNT" | "QUEUE" => 'Q',
        "RTC" => 'R',
        "STATUS" => 'S',
        "TRAN" => 'T',
        "TRACE" | "USER" => 'U',
        "CCTL" | "OASN" | "SUBSYS" => 'V',
        "OLDS" => 'W',
        "MODIFY" => 'Y',
        _ => 'X',
    }
}

/// Marks a display of `subject`: `laid_out` lines of its own, then remarks, and last the stamp.
pub(super) fn mark(text: &mut [String], subject: &str, laid_out: usize, has_heading: bool) {
    let Some((stamp, lines)) = text.split_last_mut() else { return };
    stamp.insert_str(0, STAMP);
    for (index, line) in lines.iter_mut().enumerate() {
        let number = match index {
            _ if index >= laid_out => REMARK,
            0 if has_heading => HEADING,
            _ if line.starts_with("**") => HEADING,
            _ if subject == "ACTIVE" => REGION,
            _ => DATA,
        };
        line.insert_str(0, &format!("{}{number:02}", letter_of(subject)));
    }
}
