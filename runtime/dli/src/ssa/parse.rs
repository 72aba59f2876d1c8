//! Reads SSAs. Values are measured by the DBD's field lengths, so they may hold any bytes, and
//! whatever follows the end of an SSA is ignored.

use std::ops::Range;

use downey_config::{FieldKind, Organisation};

use super::{Condition, Level, Operator, Refusal, Request, Subject};
use crate::Status;
use crate::view::{Kind, Route, View};

/// The most conditions that one SSA may have.
const MAX_CONDITIONS: usize = 1024;

/// The command codes that change how the parentheses are read.
#[derive(Default)]
struct Form {
    /// Command code C.
    concatenated_key: bool,
    /// Command code O.
    positions: bool,
}

impl Request {
    /// Makes it the request of a call with no SSA.
    #[inline]
    pub fn clear(&mut self) {
        self.target = None;
        (self.restart, self.classes) = (false, 0);
        self.levels.clear();
        self.conditions.clear();
        self.values.clear();
    }

    /// Replaces the request with that of `ssas`.
    pub fn parse(&mut self, view: &View, ssas: &[&[u8]]) -> Result<(), Refusal> {
        self.clear();
        let mut bytes = 0;
        for ssa in ssas {
            let (name, mut rest) = split_name(ssa);
            let index = view.kinds.iter().position(|kind| *kind.name.padded() == name);
            let index = index.ok_or(Status::AC)?;
            let kind = &view.kinds[index];
            if self.target.is_some_and(|above| !kind.is_below(above)) {
                return Err(Status::AC.into());
            }
            self.target = Some(index);
            self.levels.resize_with(kind.path.len(), Level::default);
            self.parse_one(view, kind, &mut rest)
                .map_err(|status| Refusal::at(status, kind.level()))?;
            bytes += ssa.len() - rest.len();
        }
        if bytes > view.max_ssa_bytes { Err(Status::AU.into()) } else { Ok(()) }
    }

    /// Reads what follows the segment name.
    fn parse_one(&mut self, view: &View, kind: &Kind, rest: &mut &[u8]) -> Result<(), Status> {
        self.levels[kind.level()].given = true;
        let form = match rest.strip_prefix(b"*") {
            Some(codes) => {
                *rest = codes;
                self.parse_codes(kind, rest)?
            }
            None => Form::default(),
        };
        match rest.split_off_first() {
            None | Some(b' ') if !form.concatenated_key => return Ok(()),
            Some(b'(') => self.levels[kind.level()].qualified = true,
            _ => return Err(Status::AJ),
        }
        if form.concatenated_key {
            self.parse_concatenated_key(view, kind, rest)
        } else {
            self.parse_conditions(view, kind, rest, form.positions)
        }
    }

    fn parse_codes(&mut self, kind: &Kind, rest: &mut &[u8]) -> Result<Form, Status> {
        let (mut form, at) = (Form::default(), kind.level());
        while let [code, tail @ ..] = *rest
            && !matches!(code, b' ' | b'(')
        {
            *rest = tail;
            let level = &mut self.levels[at];
            match code {
                // Roots are always in key order, which is what G would scan.
                b'-' | b'G' => {}
                b'A' => self.restart = true,
                b'C' => form.concatenated_key = true,
                b'D' => level.path = true,
                b'F' => level.first = true,
                b'L' if kind.sequential => return Err(Status::AJ),
                b'L' => level.last = true,
                b'N' => level.skip = true,
                b'O' => form.positions = true,
                b'P' => level.parent = true,
                b'Q' => match rest.split_off_first() {
                    Some(&class @ b'A'..=b'J') => self.classes |= 1 << (class - b'A'),
                    _ => return Err(Status::GL),
                },
                b'M' | b'R' | b'S' | b'W' | b'Z' => pointer_code(kind, level, *code, rest)?,
                b'U' => level.stay = true,
                b'V' => self.levels.iter_mut().for_each(|level| level.stay = true),
                _ => return Err(Status::AJ),
            }
        }
        let level = &mut self.levels[at];
        if level.pointers.start != 0 {
            if level.first || level.stay || form.concatenated_key {
                return Err(Status::AJ);
            }
            // As F does, it starts again whatever the position.
            level.first = true;
        }
        Ok(form)
    }

    fn parse_concatenated_key(
        &mut self,
        view: &View,
        kind: &Kind,
        rest: &mut &[u8],
    ) -> Result<(), Status> {
        for (at, &on_path) in kind.path.iter().enumerate() {
            self.levels[at].given = true;
            let field = view.kinds[on_path].key.clone();
            if field.is_empty() {
                continue;
            }
            let value = self.take_value(rest, field.len())?;
            view.kinds[on_path].collation.encode(&mut self.values[value.clone()]);
            // If a higher SSA asked for another key, nothing can satisfy both.
            if let Some(earlier) = self.levels[at].key.replace(value.clone())
                && self.values[earlier.clone()] != self.values[value]
            {
                let start = self.conditions.len();
                self.conditions.push(Condition {
                    field,
                    value: earlier,
                    operator: Operator::Equal,
                    subject: Subject::Key,
                    independent: false,
                    starts_group: false,
                });
                self.levels[at].conditions = start..start + 1;
            }
        }
        if rest.split_off_first() == Some(&b')') { Ok(()) } else { Err(Status::AJ) }
    }

    fn parse_conditions(
        &mut self,
        view: &View,
        kind: &Kind,
        rest: &mut &[u8],
        positions: bool,
    ) -> Result<(), Status> {
        let start = self.conditions.len();
        let (mut starts_group, mut has_alternatives) = (false, false);
        let (mut key, mut independent) = (None, false);
        loop {
            let (name, tail) = rest.split_first_chunk::<8>().ok_or(Status::AJ)?;
            let (field, subject) = subject(view, kind, name, positions).ok_or(Status::AK)?;
            let (operator, tail) = tail.split_first_chunk::<2>().ok_or(Status::AJ)?;
            let operator = parse_operator(operator).ok_or(Status::AJ)?;
            *rest = tail;
            let value = self.take_value(rest, field.len())?;
            let stored = &mut self.values[value.clone()];
            match subject {
                Subject::Key => kind.collation.encode(stored),
                Subject::Index(index) => {
                    kind.own.layout.indexes[index]
                        .recipe
                        .collation
                        .within(field.clone())
                        .encode(stored);
                }
                Subject::Bytes | Subject::Text | Subject::Number(_) => {}
            }
            if subject == Subject::Key && operator == Operator::Equal {
                key = Some(value.clone());
            }
            self.conditions.push(Condition {
                field,
                value,
                operator,
                subject,
                independent,
                starts_group,
            });
            independent = rest.first() == Some(&b'#');
            starts_group = match rest.split_off_first() {
                Some(b')') => break,
                _ if self.conditions.len() - start == MAX_CONDITIONS => return Err(Status::AJ),
                Some(b'*' | b'&' | b'#') => false,
                Some(b'+' | b'|') => true,
                _ => return Err(Status::AJ),
            };
            has_alternatives |= starts_group;
        }
        let separated = !kind.indexes.is_empty() && self.separate(kind, start);
        let level = &mut self.levels[kind.level()];
        level.key = key.filter(|_| !has_alternatives && !separated);
        if level.key.is_none() || self.conditions.len() > start + 1 {
            level.conditions = start..self.conditions.len();
        }
        Ok(())
    }

    /// Gives `#` its meaning in the conditions from `start` on: if all are on search fields, those
    /// after it are about any entry for the segment. Otherwise it is a plain AND.
    fn separate(&mut self, kind: &Kind, start: usize) -> bool {
        let conditions = &mut self.conditions[start..];
        let sequence = if let Route::Targets(index) = kind.route { Some(index) } else { None };
        let indexed = conditions.iter().all(|condition| match condition.subject {
            Subject::Key => sequence.is_some(),
            subject => matches!(subject, Subject::Index(_)),
        });
        let (mut any, mut apart) = (false, false);
        for condition in conditions {
            condition.independent &= indexed;
            apart = !condition.starts_group && (apart || condition.independent);
            if let (true, Subject::Key, Some(index)) = (apart, condition.subject, sequence) {
                (condition.subject, any) = (Subject::Index(index), true);
            }
        }
        any
    }

    fn take_value(&mut self, rest: &mut &[u8], bytes: usize) -> Result<Range<usize>, Status> {
        let start = self.values.len();
        self.values.extend_from_slice(rest.split_off(..bytes).ok_or(Status::AJ)?);
        Ok(start..start + bytes)
    }
}

/// Reads the number after a subset pointer's command code.
#[cold]
fn pointer_code(kind: &Kind, level: &mut Level, code: u8, rest: &mut &[u8]) -> Result<(), Status> {
    let Some(&digit @ b'1'..=b'8') = rest.split_off_first() else { return Err(Status::AJ) };
    let (bit, codes) = (1 << (digit - b'1'), &mut level.pointers);
    let is_taken = (codes.set | codes.set_if_clear | codes.advance | codes.clear) & bit != 0;
    match code {
        _ if kind.subsets.read & bit == 0 => return Err(Status::AJ),
        b'R' if codes.start != 0 => return Err(Status::AJ),
        b'R' => codes.start = digit - b'0',
        _ if kind.subsets.update & bit == 0 => return Err(Status::AM),
        _ if is_taken => return Err(Status::AJ),
        b'S' => codes.set |= bit,
        b'W' => codes.set_if_clear |= bit,
        b'M' => codes.advance |= bit,
        _ => codes.clear |= bit,
    }
    Ok(())
}

/// What a condition that starts with `name` compares, and where that is.
#[inline]
fn subject(
    view: &View,
    kind: &Kind,
    name: &[u8; 8],
    positions: bool,
) -> Option<(Range<usize>, Subject)> {
    let fields = &view.definition(kind).fields;
    if let Some(at) = fields.iter().position(|field| field.name.padded() == name) {
        let field = Some(&fields[at]).filter(|field| kind.window.exposes(Some(field.name)))?;
        let subject = match field.kind {
            _ if kind.key_field == Some(at) => Subject::Key,
            FieldKind::Character if kind.own.layout.dbd().ebcdic_order => Subject::Text,
            FieldKind::Packed | FieldKind::Fullword | FieldKind::Halfword
                if kind.own.layout.dbd().organisation == Organisation::Msdb =>
            {
                Subject::Number(field.kind)
            }
            _ => Subject::Bytes,
        };
        return Some((field.offset..field.offset + field.bytes, subject));
    }
    let recipe = |index: usize| &kind.own.layout.indexes[index].recipe;
    if let Some(&index) = kind.indexes.iter().find(|&&index| recipe(index).name.padded() == name) {
        let subject =
            if kind.route == Route::Targets(index) { Subject::Key } else { Subject::Index(index) };
        return Some((0..recipe(index).search_bytes, subject));
    }
    let field = field_at(name, kind.bytes).filter(|_| positions && kind.window.exposes(None))?;
    Some((field, Subject::Bytes))
}

/// Splits off the segment name. An SSA that is only a name needs no padding.
fn split_name(ssa: &[u8]) -> ([u8; 8], &[u8]) {
    if let Some((name, rest)) = ssa.split_first_chunk() {
        return (*name, rest);
    }
    let mut name = [b' '; 8];
    name[..ssa.len()].copy_from_slice(ssa);
    (name, &[])
}

/// Reads a four-byte position, counted from 1, and a four-byte length.
fn field_at(bytes: &[u8; 8], segment_bytes: usize) -> Option<Range<usize>> {
    let both = u64::from_be_bytes(*bytes);
    let (offset, length) = ((both >> 32).checked_sub(1)?, both & 0xFFFF_FFFF);
    let end = offset + length;
    (length > 0 && end <= segment_bytes as u64).then_some(offset as usize..end as usize)
}

fn parse_operator(text: &[u8; 2]) -> Option<Operator> {
    Some(match text {
        b"EQ" | b"= " | b" =" => Operator::Equal,
        b"GT" | b"> " | b" >" => Operator::Greater,
        b"LT" | b"< " | b" <" => Operator::Less,
        b"GE" | b">=" | b"=>" => Operator::AtLeast,
        b"LE" | b"<=" | b"=<" => Operator::AtMost,
        // The not sign is X'AC' in Latin-1, and file transfers often turn it into ^ or !.
        b"NE" | [0xAC | b'^' | b'!', b'='] | [b'=', 0xAC | b'^' | b'!'] => Operator::NotEqual,
        _ => return None,
    })
}
