//! Keeps passwords out of whatever remembers or repeats a command.

use super::grammar::canonical;
use super::{parse, words};

/// What may be kept of a command that may hold a password; none for any other command.
pub fn redacted(text: &str) -> Option<String> {
    let start = text.trim_start_matches(|c: char| c.is_whitespace() || ",\u{feff}".contains(c));
    let first = words::split(&start[..start.floor_char_boundary(64)]);
    // A client does not know `console.command_character`, which may stand for the slash.
    let letters = first[0].text.trim_start_matches(|c: char| c.is_ascii_punctuation());
    if letters.starts_with("SIG") || letters.starts_with("IAM") {
        return Some(format!("/{} ...", if letters.starts_with('S') { "SIGN" } else { "IAM" }));
    }
    let subject = first.get(1).map_or("", |word| &word.text);
    let is_about_user = matches!(canonical(letters), "CREATE" | "UPDATE")
        && (subject.starts_with("USE") || subject.starts_with("SEC"));
    let capitals = text.to_ascii_uppercase();
    let keyword = ["PASSW", "/SIG"].into_iter().filter_map(|sign| capitals.find(sign)).min();
    if !is_about_user && keyword.is_none() {
        return None;
    }
    let Ok(parsed) = parse::parse(text) else {
        // A slip may have put the password anywhere.
        let head = format!("{letters} {subject}");
        let kept = head.split("PASSW").next().unwrap_or_default();
        return Some(format!("{} ...", kept.trim_end()).trim_start().into());
    };
    match parsed.arguments.iter().find(|argument| argument.keyword == "PASSWORD") {
        Some(argument) => {
            let at = &argument.values.first()?.at;
            Some(format!("{}...{}", &text[..at.start], &text[at.end..]))
        }
        // It may be the text of another command.
        None if parsed.arguments.iter().any(|argument| argument.keyword == "CMD") => {
            Some(format!("{}...", &text[..keyword?]))
        }
        None => None,
    }
}

#[cfg(test)]
mod tests {
    use super::redacted;

    #[test]
    fn only_what_may_be_a_password_is_left_out() {
        for (text, kept) in [
            ("/sign on ann hush", Some("/SIGN ...")),
            ("!sign on ann hush", Some("/SIGN ...")),
            ("cre userid password('hush)') name(A)", Some("cre userid password(...) name(A)")),
            ("CRE USERID NAME(A) PASWORD(hush)", Some("CRE USERID ...")),
            ("CRAETE USERID NAME(A) PASSWORD(hush)", Some("CRAETE USERID ...")),
            (
                "CRE SCHEDULE NAME(A) AFTER(1S) CMD(UPD USERID PASSWORD(hush))",
                Some("CRE SCHEDULE NAME(A) AFTER(1S) CMD(UPD USERID ..."),
            ),
            (
                "CRE SCHEDULE NAME(A) AFTER(1S) CMD(/SIGN ON A hush)",
                Some("CRE SCHEDULE NAME(A) AFTER(1S) CMD(..."),
            ),
            ("password hush", Some("...")),
            ("HELP /SIGN", None),
            ("UPD USERID NAME(A) JOIN(B)", None),
            ("/LOG the password rules have changed", None),
            ("", None),
        ] {
            assert_eq!(redacted(text).as_deref(), kept, "{text}");
        }
    }
}
