//! Nests entries by level, and gives each its offset and size.
//!
//! A `SYNC` item is aligned from the start of its record. Each occurrence of a table is padded to
//! the widest alignment within it, so that the later ones are aligned as the first is.

use std::iter::Peekable;

use super::entry::{Entry, Usage};
use super::picture::Picture;
use super::{Fault, Item, Kind, MAX_RECORD_BYTES, SignPlace};

type Entries = Peekable<std::vec::IntoIter<Entry>>;

/// The clauses of a group that hold for the items in it.
#[derive(Clone, Copy, Default)]
struct Inherited {
    usage: Option<Usage>,
    sign: Option<SignPlace>,
    synchronized: bool,
}

pub fn records(mut entries: Vec<Entry>) -> Result<Vec<Item>, Fault> {
    let first = entries.first().ok_or((1, "there are no items; give a COBOL copybook".into()))?;
    if !matches!(first.level, 1 | 77) {
        entries.insert(0, Entry { line: first.line, level: 1, ..Entry::default() });
    }
    let (mut entries, mut records) = (entries.into_iter().peekable(), Vec::new());
    while let Some(entry) = entries.next() {
        if !matches!(entry.level, 1 | 77) {
            return Err((entry.line, "a level 77 item has no parts; make it level 01".into()));
        }
        records.push(place(entry, &mut entries, 0, Inherited::default())?.0);
    }
    Ok(records)
}

/// Places `entry` and the items under it at or just after `offset`. Also returns their widest
/// alignment. Levels rise with depth, so the recursion is at most 49 deep.
fn place(
    entry: Entry,
    rest: &mut Entries,
    offset: usize,
    above: Inherited,
) -> Result<(Item, usize), Fault> {
    let Entry { line, level, name, picture, occurs, redefines, conditions, .. } = entry;
    let own = Inherited {
        usage: entry.usage.or(above.usage),
        sign: entry.sign.or(above.sign),
        synchronized: entry.synchronized || above.synchronized,
    };
    let label = name.clone().unwrap_or_else(|| "FILLER".into());
    let fault = |why: &str| (line, format!("{label} {why}"));
    let (kind, children) = (Kind::Group, Vec::new());
    let mut item =
        Item { name, line, offset, bytes: 0, kind, occurs, redefines, conditions, children };
    let mut alignment = 1;
    while let Some(child) = rest.next_if(|next| next.level > level && next.level != 77) {
        let start = match &child.redefines {
            Some(target) => redefined(&item.children, target).ok_or_else(|| {
                (child.line, format!("REDEFINES {target} must come right after {target}; move it"))
            })?,
            None => offset + item.bytes,
        };
        let (child, its_alignment) = place(child, rest, start, own)?;
        item.bytes = item.bytes.max(child.offset + child.extent() - offset);
        alignment = alignment.max(its_alignment);
        item.children.push(child);
    }
    if item.children.is_empty() {
        (item.kind, item.bytes) = elementary(picture, own).map_err(fault)?;
        alignment = match item.kind {
            _ if !own.synchronized => 1,
            Kind::Binary(_) | Kind::NativeBinary(_) | Kind::Address => item.bytes.min(4),
            Kind::Float => item.bytes,
            _ => 1,
        };
        item.offset = offset.next_multiple_of(alignment);
    } else if picture.is_some() {
        return Err(fault("has both a PIC and items under it; correct the level numbers"));
    } else if item.occurs.is_some() {
        item.bytes = item.bytes.next_multiple_of(alignment);
    }
    if item.bytes > MAX_RECORD_BYTES || item.offset + item.extent() > MAX_RECORD_BYTES {
        return Err(fault("makes the record longer than 16 MiB; shorten it"));
    }
    Ok((item, alignment))
}

/// Where `target` starts, if only its redefinitions have followed it.
fn redefined(siblings: &[Item], target: &str) -> Option<usize> {
    let original = siblings.iter().rposition(|item| item.redefines.is_none())?;
    let named = siblings[original..].iter().find(|item| item.name.as_deref() == Some(target));
    named.map(|item| item.offset)
}

fn elementary(picture: Option<Picture>, own: Inherited) -> Result<(Kind, usize), &'static str> {
    let usage = own.usage.unwrap_or_default();
    let number = match (picture, usage) {
        (None, Usage::Float(bytes)) => return Ok((Kind::Float, bytes)),
        (None, Usage::Address(bytes)) => return Ok((Kind::Address, bytes)),
        (None, _) => return Err("has neither a PIC nor items under it; add one or the other"),
        (Some(Picture::Text(bytes)), Usage::Display) => return Ok((Kind::Text, bytes)),
        (Some(Picture::DoubleByte(length)), Usage::Display | Usage::DoubleByte)
        | (Some(Picture::Text(length)), Usage::DoubleByte) => {
            return Ok((Kind::DoubleByte, 2 * length));
        }
        (Some(Picture::Numeric(number)), _) => number,
        _ => return Err("has a numeric USAGE, so its PIC may have only 9, S, V and P"),
    };
    let digits = usize::from(number.digits);
    let sign = own.sign.filter(|_| number.signed).unwrap_or_default();
    let zoned_bytes = digits + usize::from(sign.separate);
    let binary_bytes = match digits {
        ..=4 => Ok(2),
        5..=9 => Ok(4),
        10..=18 => Ok(8),
        _ => Err("is binary, so its PIC may have at most 18 digits"),
    };
    Ok(match usage {
        Usage::Display => (Kind::Zoned(number, sign), zoned_bytes),
        Usage::DoubleByte => (Kind::DoubleByte, 2 * zoned_bytes),
        Usage::Packed => (Kind::Packed(number), digits / 2 + 1),
        Usage::Binary => (Kind::Binary(number), binary_bytes?),
        Usage::NativeBinary => (Kind::NativeBinary(number), binary_bytes?),
        Usage::Float(_) | Usage::Address(_) => return Err("has a USAGE that takes no PIC"),
    })
}
