//! An answer in the forms that IMS's own tools read: the `imsout` document, and short labels.

use std::fmt::Write;

use downey_runtime::Timestamp;
use downey_wire::http::CommandReply;
use quick_xml::escape::escape;
use serde_json::Value;

use super::csl::om::Answered;
use super::csl::sci::OM_NAME;
use super::report::{calendar, cell, harmless, rc};
use crate::Hub;

/// The columns whose short label is not their name in upper case.
const SHORT_LABELS: &[(&str, &str)] = &[
    ("Trancode", "TRAN"),
    ("PgmName", "PGM"),
    ("DBName", "DB"),
    ("MbrName", "MBR"),
    ("CCText", "CCTXT"),
    ("LclStat", "LSTT"),
    ("LPSBName", "PSB"),
    ("LQCnt", "LQ"),
    ("LCPRI", "LCP"),
    ("LNPRI", "LNP"),
    ("LLPRI", "LLP"),
    ("LParLim", "LPLM"),
    ("LMaxRgn", "LMRG"),
    ("RegCnt", "RGC"),
    ("LRgnType", "RGNT"),
    ("LBMPType", "BMPT"),
    ("LSchdType", "SCHD"),
    ("LDOPT", "DOPT"),
    ("LGPSB", "GPSB"),
    ("LFP", "FP"),
    ("LPgmLang", "LANG"),
];

pub(crate) fn short_label(column: &str) -> String {
    let known = SHORT_LABELS.iter().find(|(long, _)| *long == column);
    known.map_or_else(|| column.to_ascii_uppercase(), |(_, short)| (*short).into())
}

/// A value as IMS gives it: as text, with codes in hexadecimal and commas in lists.
pub(crate) fn plain(column: &str, value: &Value) -> String {
    match value {
        Value::Array(items) => items.iter().map(|it| cell("", it)).collect::<Vec<_>>().join(","),
        value => cell(column, value),
    }
}

/// The reason code that goes with an answer's return code.
pub(crate) fn reason(reply: &CommandReply) -> u32 {
    let stated = reply.text.iter().rev().find_map(|line| {
        let digits = line.strip_prefix("RC=")?.split_once("RSN=")?.1.get(..4)?;
        u32::from_str_radix(digits, 16).ok()
    });
    let some_succeeded = || reply.rows.iter().any(|row| row.get("CC") == Some(&0.into()));
    match reply.rc {
        0 => 0,
        rc::WARNING => stated.unwrap_or(0x1000),
        rc::SYNTAX => stated.unwrap_or(0x2000),
        rc::SOME_FAILED => stated.unwrap_or(if some_succeeded() { 0x3000 } else { 0x3004 }),
        _ => stated.unwrap_or(0x4000),
    }
}

/// Each member's share of `reply`.
pub(crate) fn by_member<'a>(
    hub: &'a Hub,
    answered: &'a Answered,
    reply: &'a CommandReply,
) -> Vec<(&'a str, &'a CommandReply)> {
    match answered.routed.as_ref().map_or(&[][..], |routed| &routed.1) {
        [] => vec![(hub.settings.system.id.as_str(), reply)],
        [only] => vec![(&only.member, reply)],
        parts => parts.iter().map(|part| (part.member.as_str(), &part.reply)).collect(),
    }
}

fn escaped(text: &str) -> String {
    // XML can hold neither control characters nor these two.
    escape(harmless(text).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")).into()
}

fn element(xml: &mut String, tag: &str, text: impl AsRef<str>) {
    let _ = writeln!(xml, "<{tag}>{}</{tag}>", escaped(text.as_ref()));
}

/// The document for the command `input`, which `user` entered at `began`.
pub(crate) fn document(
    hub: &Hub,
    (input, user, began): (&str, &str, Timestamp),
    answered: &Answered,
    reply: &CommandReply,
) -> String {
    let master = answered.routed.as_ref().map_or(hub.settings.system.id, |routed| routed.0);
    let ended = hub.env().now();
    let time = |time| calendar(time).strftime("%Y.%j %H:%M:%S%.6f").to_string();
    let codes = [("rc", reply.rc), ("rsn", reason(reply))];
    let mut xml = String::from("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<imsout>\n<ctl>\n");
    element(&mut xml, "omname", OM_NAME.as_str());
    element(&mut xml, "omvsn", env!("CARGO_PKG_VERSION"));
    element(&mut xml, "xmlvsn", "20");
    element(&mut xml, "statime", time(began));
    element(&mut xml, "stotime", time(ended));
    element(&mut xml, "staseq", format!("{:016X}", began.0));
    element(&mut xml, "stoseq", format!("{:016X}", ended.0));
    element(&mut xml, "rqsttkn1", format!("{:016X}", hub.env().random()));
    codes.iter().for_each(|(tag, code)| element(&mut xml, tag, format!("{code:08X}")));
    xml += "</ctl>\n";
    let parts = by_member(hub, answered, reply);
    if reply.rc != 0 {
        xml += "<cmderr>\n";
        for (member, reply) in parts.iter().filter(|(_, reply)| reply.rc != 0) {
            let _ = writeln!(xml, "<mbr name=\"{}\">\n<typ>IMS</typ>", escaped(member));
            element(&mut xml, "rc", format!("{:08X}", reply.rc));
            element(&mut xml, "rsn", format!("{:08X}", reason(reply)));
            element(&mut xml, "rsntxt", super::report::gist(reply));
            xml += "</mbr>\n";
        }
        xml += "</cmderr>\n";
    }
    xml += "<cmd>\n";
    element(&mut xml, "master", master.as_str());
    element(&mut xml, "userid", user);
    element(&mut xml, "verb", answered.command.map_or("", |command| command.short_verb()));
    element(&mut xml, "kwd", answered.command.map_or("", |command| command.subject()));
    element(&mut xml, "input", input);
    xml += "</cmd>\n";
    if answered.command.is_some_and(|command| command.is_type_2()) && !reply.rows.is_empty() {
        table(&mut xml, reply);
    } else {
        xml += "<msgdata>\n";
        for (member, reply) in parts {
            let _ = writeln!(xml, "<mbr name=\"{}\">", escaped(member));
            reply.text.iter().for_each(|line| element(&mut xml, "msg", line));
            xml += "</mbr>\n";
        }
        xml += "</msgdata>\n";
    }
    xml + "</imsout>\n"
}

fn table(xml: &mut String, reply: &CommandReply) {
    let mut columns: Vec<(&str, bool)> = Vec::new();
    for (column, value) in reply.rows.iter().flatten() {
        if columns.iter().all(|(known, _)| known != column) {
            columns.push((column, value.is_number()));
        }
    }
    *xml += "<cmdrsphdr>\n";
    for (place, (column, is_number)) in columns.into_iter().enumerate() {
        let (short, key) = (short_label(column), u8::from(place == 0));
        let (kind, align) = if is_number { ("INT", "right") } else { ("CHAR", "left") };
        let _ = writeln!(
            xml,
            r#"<hdr slbl="{short}" llbl="{column}" scope="LCL" key="{key}" dtype="{kind}" align="{align}"/>"#
        );
    }
    *xml += "</cmdrsphdr>\n<cmdrspdata>\n";
    for row in &reply.rows {
        let values = row.iter().map(|(column, value)| (short_label(column), plain(column, value)));
        let values = values.filter(|(_, value)| !value.is_empty());
        let values: Vec<_> = values.map(|(label, value)| format!("{label}({value})")).collect();
        element(xml, "rsp", values.join(" "));
    }
    *xml += "</cmdrspdata>\n";
}
