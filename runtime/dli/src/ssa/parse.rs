//! Reads SSAs. Values are measured by the DBD's field lengths, so they may hold any bytes, and
//! whatever follows the end of an SSA is ignored.

use std::ops::Range;

use super::{Condition, Level, Operator, Refusal, Request};
use crate::Status;
use crate::view::{Kind, View};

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
    /// Replaces the request with that of `ssas`.
    pub fn parse(&mut self, view: &View, ssas: &[&[u8]]) -> Result<(), Refusal> {
        self.target = None;
        self.restart = false;
        self.levels.clear();
        self.conditions.clear();
        self.values.clear();
        for ssa in ssas {
            let (name, rest) = split_name(ssa);
            let index = view.kinds.iter().position(|kind| *kind.name.padded() == name);
            let index = index.ok_or(Status::AC)?;
            let kind = &view.kinds[index];
            if self.target.is_some_and(|above| !kind.is_below(above)) {
                return Err(Status::AC.into());
            }
            self.target = Some(index);
            self.levels.resize_with(kind.path.len(), Level::default);
            self.parse_one(view, kind, rest).map_err(|status| Refusal::at(status, kind.level()))?;
        }
        Ok(())
    }

    /// Reads what follows the segment name.
    fn parse_one(&mut self, view: &View, kind: &Kind, mut rest: &[u8]) -> Result<(), Status> {
        self.levels[kind.level()].given = true;
        let form = match rest.strip_prefix(b"*") {
            Some(codes) => {
                rest = codes;
                self.parse_codes(kind.level(), &mut rest)?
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

    fn parse_codes(&mut self, at: usize, rest: &mut &[u8]) -> Result<Form, Status> {
        let mut form = Form::default();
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
                b'L' => level.last = true,
                b'N' => level.skip = true,
                b'O' => form.positions = true,
                b'P' => level.parent = true,
                // What a unit reads stays locked until it commits, which is all that Q asks.
                b'Q' if matches!(rest.split_off_first(), Some(b'A'..=b'J')) => {}
                b'Q' => return Err(Status::GL),
                b'U' => level.stay = true,
                b'V' => self.levels.iter_mut().for_each(|level| level.stay = true),
                _ => return Err(Status::AJ),
            }
        }
        Ok(form)
    }

    fn parse_concatenated_key(
        &mut self,
        view: &View,
        kind: &Kind,
        mut rest: &[u8],
    ) -> Result<(), Status> {
        for (at, &on_path) in kind.path.iter().enumerate() {
            self.levels[at].given = true;
            let field = view.kinds[on_path].key.clone();
            if field.is_empty() {
                continue;
            }
            let value = self.take_value(&mut rest, field.len())?;
            // If a higher SSA asked for another key, nothing can satisfy both.
            if let Some(earlier) = self.levels[at].key.replace(value.clone())
                && self.values[earlier.clone()] != self.values[value]
            {
                let start = self.conditions.len();
                self.conditions.push(Condition {
                    field,
                    value: earlier,
                    operator: Operator::Equal,
                    on_key: true,
                    starts_group: false,
                });
                self.levels[at].conditions = start..start + 1;
            }
        }
        if rest.first() == Some(&b')') { Ok(()) } else { Err(Status::AJ) }
    }

    fn parse_conditions(
        &mut self,
        view: &View,
        kind: &Kind,
        mut rest: &[u8],
        positions: bool,
    ) -> Result<(), Status> {
        let definition = view.definition(kind);
        let start = self.conditions.len();
        let (mut starts_group, mut has_alternatives) = (false, false);
        let mut key = None;
        loop {
            let (name, tail) = rest.split_first_chunk::<8>().ok_or(Status::AJ)?;
            let index = definition.fields.iter().position(|field| field.name.padded() == name);
            let field = match index.map(|index| &definition.fields[index]) {
                Some(field) => field.offset..field.offset + field.bytes,
                None if positions => field_at(name, kind.bytes).ok_or(Status::AK)?,
                None => return Err(Status::AK),
            };
            let (operator, tail) = tail.split_first_chunk::<2>().ok_or(Status::AJ)?;
            let operator = parse_operator(operator).ok_or(Status::AJ)?;
            rest = tail;
            let value = self.take_value(&mut rest, field.len())?;
            let on_key = definition.key.is_some_and(|key| Some(key.field) == index);
            if on_key && operator == Operator::Equal {
                key = Some(value.clone());
            }
            self.conditions.push(Condition { field, value, operator, on_key, starts_group });
            starts_group = match rest.split_off_first() {
                Some(b')') => break,
                _ if self.conditions.len() - start == MAX_CONDITIONS => return Err(Status::AJ),
                Some(b'*' | b'&' | b'#') => false,
                Some(b'+' | b'|') => true,
                _ => return Err(Status::AJ),
            };
            has_alternatives |= starts_group;
        }
        let level = &mut self.levels[kind.level()];
        level.key = key.filter(|_| !has_alternatives);
        if level.key.is_none() || self.conditions.len() > start + 1 {
            level.conditions = start..self.conditions.len();
        }
        Ok(())
    }

    fn take_value(&mut self, rest: &mut &[u8], bytes: usize) -> Result<Range<usize>, Status> {
        let start = self.values.len();
        self.values.extend_from_slice(rest.split_off(..bytes).ok_or(Status::AJ)?);
        Ok(start..start + bytes)
    }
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
