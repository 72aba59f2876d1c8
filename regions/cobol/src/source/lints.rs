//! What a member uses that Downey lacks, or that means something else in ASCII.

use std::collections::BTreeSet;

use downey_config::{Report, Severity};

use super::words::{self, Word, begins};
use super::{Kind, Member};
use crate::exec_dli::Command;
use crate::routines::ROUTINES;

/// The names that a CALL can reach.
pub fn callable(members: &[Member]) -> BTreeSet<String> {
    let mut names: BTreeSet<_> = ROUTINES.iter().map(|(_, name)| name.to_string()).collect();
    for member in members.iter().filter(|member| member.is_program()) {
        names.insert(member.name.clone());
        names.extend(member.further_entries());
    }
    names
}

pub fn check(member: &Member, callable: &BTreeSet<String>, report: &mut Report) {
    let text = words::program_text(&member.text);
    let words = words::split(&text).list;
    // A copybook that no program uses does no harm.
    let lacking = if member.kind == Kind::Cobol { Severity::Error } else { Severity::Warning };
    let mut said = BTreeSet::new();
    for (at, word) in words.iter().enumerate() {
        let found = (lacks(&text, &words[at..]).map(|found| (lacking, found)))
            .or_else(|| doubt(&words[at..], callable).map(|found| (Severity::Warning, found)));
        if let Some((severity, (message, remedy))) = found
            && said.insert(message.clone())
        {
            member.blame(report, severity, (word.line, word.text), (&message, remedy));
        }
    }
}

type Finding = (String, &'static str);

fn called(words: &[Word<'_>]) -> Option<String> {
    let name = words.get(1).filter(|_| words[0].is("CALL"))?.literal("")?;
    Some(name.trim_end().to_ascii_uppercase())
}

fn lacks(text: &str, words: &[Word<'_>]) -> Option<Finding> {
    let is_exec = |what| begins(words, &["EXEC", what]) || begins(words, &["EXECUTE", what]);
    let called = called(words).unwrap_or_default();
    let (what, remedy) = if is_exec("DLI") {
        let Some(end) = words.iter().find(|word| word.is("END-EXEC")) else {
            return Some(("this EXEC DLI has no END-EXEC".into(), "add one"));
        };
        let problem = Command::parse(&text[words[1].end()..end.start]).err()?;
        return Some((problem, "see the table of EXEC DLI commands in the manual"));
    } else if is_exec("CICS") {
        ("EXEC CICS", "run the program under a transaction manager that reaches Downey by DBCTL")
    } else if is_exec("SQL") || is_exec("SQLIMS") {
        ("EXEC SQL", "move the tables to DL/I, or to PostgreSQL and CALL 'DOWNEYSQL'")
    } else if MQ_CALLS.iter().any(|&call| called.strip_prefix("MQ") == Some(call)) {
        ("MQ", "send messages on an alternate PCB, or by HTTP from a Rust program")
    } else if words[0].is("JNIENVPTR") || begins(words, &["COPY", "JNI"]) || words[0].is("INVOKE") {
        ("calls to Java", "move that work to another transaction")
    } else if words[0].is("FUNCTION-POINTER") {
        ("FUNCTION-POINTER", "call by name, or use PROCEDURE-POINTER")
    } else {
        return None;
    };
    Some((format!("Downey does not support {what}"), remedy))
}

const MQ_CALLS: [&str; 12] =
    ["CONN", "CONNX", "DISC", "OPEN", "CLOSE", "GET", "PUT", "PUT1", "INQ", "SET", "CMIT", "BACK"];

fn doubt(words: &[Word<'_>], callable: &BTreeSet<String>) -> Option<Finding> {
    if let Some(name) = called(words) {
        let is_libcob = name == "SYSTEM" || name.starts_with("CBL_") || name.starts_with("C$");
        let remedy =
            "add its source to programs/, in a file of that name; until then the call abends";
        return (!is_libcob && !callable.contains(&name))
            .then(|| (format!("there is no program {name}"), remedy));
    }
    if let Some(digits) = words[0].literal("X") {
        if digits.as_bytes().chunks(2).all(|pair| pair.eq_ignore_ascii_case(b"3F"))
            && !digits.is_empty()
        {
            let remedy = "if it stands for the null character of MFS, write X'1A'";
            return Some((format!("X'{digits}' is a question mark in ASCII"), remedy));
        }
        let is_text = |pair: &[u8]| matches!(pair, b"40" | [b'F' | b'f', b'0'..=b'9']);
        let remedy = "programs run in ASCII, and hex is not translated; write it as text";
        return (!digits.is_empty() && digits.as_bytes().chunks(2).all(is_text))
            .then(|| (format!("X'{digits}' looks like EBCDIC text"), remedy));
    }
    let float = ["COMP-1", "COMP-2"].into_iter().find(|usage| words[0].is(usage))?;
    let remedy = "that matters only for values in data from a mainframe, which need converting";
    Some((format!("{float} is held in the IEEE format, not IBM's"), remedy))
}
