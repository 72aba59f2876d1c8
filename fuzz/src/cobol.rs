//! Any COBOL source is scanned, checked and translated, or refused.
//!
//! The two parts after it are a date and its picture, as the Language Environment's routines take.

pub fn run(input: &[u8]) {
    let mut parts = crate::parts(input);
    let [source, date, picture] = [(); 3].map(|()| parts.next().unwrap_or_default());
    downey_cobol::fuzz(source, &String::from_utf8_lossy(date), &String::from_utf8_lossy(picture));
}
