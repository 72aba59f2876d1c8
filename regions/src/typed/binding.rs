//! Ties a Rust type to a PCB, after checking that the type and the DBD agree.

use std::any::TypeId;

use downey_config::{DatabasePcb, Dbd, FieldKind, Name, SegmentType};

use super::{Encoding, Error, Result, Shape};
use crate::{Ims, Pcb};

/// Where the calls for one Rust type go.
#[derive(Clone, Copy)]
pub(super) struct Binding {
    pub type_id: TypeId,
    /// Its index among the database PCBs.
    pub pcb: usize,
    /// Its index in the DBD.
    pub segment: usize,
    /// What the DBD calls its key, if it has one.
    pub key_name: Option<Name>,
}

impl Binding {
    /// Of the PCBs that see the segment, takes the first that allows the most.
    pub fn new(type_id: TypeId, shape: &Shape, ims: &Ims) -> Result<Self> {
        let (psb, Shape { name, database, type_name, .. }) = (ims.psb(), shape);
        let rights = |pcb: &DatabasePcb| {
            let sensitive = pcb.segments.iter().find(|segment| segment.name == *name)?;
            Some(b"GIRD".iter().filter(|&&letter| sensitive.procopt.has(letter)).count())
        };
        let on_database = psb.databases.iter().enumerate().filter(|(_, pcb)| pcb.dbd == *database);
        let best = on_database.filter_map(|(at, pcb)| Some((at, rights(pcb)?))).rev();
        let Some((pcb, _)) = best.max_by_key(|&(_, rights)| rights) else {
            return Err(Error::abend(format_args!(
                "program {} has no PCB for segment {name} of database {database}: add \
                 .segment::<{type_name}>() to the application, or a SENSEG to the PSB's source",
                psb.name
            )));
        };
        let dbd = dbd_of(ims, pcb);
        let segment = compare(shape, dbd).map_err(Error::abend)?;
        let stored = &dbd.segments[segment];
        let key_name = stored.key.map(|key| stored.fields[key.field].name);
        Ok(Self { type_id, pcb, segment, key_name })
    }

    /// Starts a new segment. Fields that only the DBD has get their empty values.
    pub fn blank(&self, ims: &Ims, area: &mut Vec<u8>) {
        let stored = &dbd_of(ims, self.pcb).segments[self.segment];
        area.clear();
        area.resize(stored.bytes, 0);
        // Text goes first, because a text field often spans a group of others.
        for field in stored.fields.iter().filter(|field| field.kind == FieldKind::Character) {
            area[field.offset..][..field.bytes].fill(b' ');
        }
        for field in stored.fields.iter().filter(|field| field.kind != FieldKind::Character) {
            area[field.offset..][..field.bytes].fill(0);
            if field.kind == FieldKind::Packed {
                area[field.offset + field.bytes - 1] = 0x0C;
            }
        }
    }
}

fn dbd_of(ims: &Ims, pcb: usize) -> &Dbd {
    ims.dbd(Pcb::Database(pcb)).expect("the index is from the PSB")
}

/// Finds a type's segment in `dbd`, or says how the two, or their ancestors, disagree.
pub(crate) fn compare(shape: &Shape, dbd: &Dbd) -> Result<usize, String> {
    let Shape { type_name, name, .. } = shape;
    let disagree = |problem: String| {
        format!("the type {type_name} and segment {name} of DBD {} disagree: {problem}", dbd.name)
    };
    let Some(index) = dbd.segments.iter().position(|segment| segment.name == *name) else {
        return Err(disagree("the DBD has no such segment; set #[segment(name = ..)]".into()));
    };
    let stored = &dbd.segments[index];
    if stored.parent != shape.parent.map(|parent| compare(parent, dbd)).transpose()? {
        let parent = stored.parent.map_or("none", |parent| dbd.segments[parent].name.as_str());
        let problem = format!("its parent in the DBD is {parent}; correct #[segment(parent = ..)]");
        return Err(disagree(problem));
    }
    compare_layout(shape, stored).map(|()| index).map_err(disagree)
}

fn compare_layout(shape: &Shape, stored: &SegmentType) -> Result<(), String> {
    if stored.min_bytes.is_some() {
        return Err("its length is variable, so reach it with IMS calls, by unit.ims()".into());
    }
    if stored.bytes != shape.bytes {
        return Err(format!(
            "the type has {} bytes and the DBD {1}; correct the fields, or write \
             #[segment(bytes = {1})]",
            shape.bytes, stored.bytes
        ));
    }
    let stored_key = stored.key.map(|key| (&stored.fields[key.field], key.unique));
    let own_key = shape.key_field().map(|field| (field.offset, field.bytes, shape.is_unique()));
    if own_key != stored_key.map(|(field, unique)| (field.offset, field.bytes, unique)) {
        let Some((key, unique)) = stored_key else {
            return Err("it has no key in the DBD; remove #[segment(key)]".into());
        };
        let mark = if unique { "key" } else { "key, duplicates" };
        return Err(format!(
            "the DBD's key is {}, {} bytes at offset {}; mark that field #[segment({mark})]",
            key.name, key.bytes, key.offset
        ));
    }
    for own in shape.fields {
        for field in &stored.fields {
            let same_place = (field.offset, field.bytes) == (own.offset, own.bytes);
            if field.name == own.name && !same_place {
                return Err(format!(
                    "`{}` has {} bytes at offset {}, and the DBD's {} has {} at offset {}; \
                     correct its type, `bytes` or `offset`",
                    own.label, own.bytes, own.offset, field.name, field.bytes, field.offset
                ));
            }
            if same_place && !own.encoding.suits(field.kind) {
                let (letter, remedy) = match field.kind {
                    FieldKind::Packed => ('P', "use an integer with #[segment(packed)]"),
                    FieldKind::Character => ('C', "use a String"),
                    FieldKind::Halfword => ('H', "use i16 or u16"),
                    _ => ('F', "use i32 or u32"),
                };
                let remedy = match own.encoding {
                    Encoding::SignedKey if letter != 'P' => {
                        "a signed key is stored with its top bit inverted, so use an unsigned type"
                    }
                    _ => remedy,
                };
                return Err(format!("`{}` is TYPE={letter} in the DBD; {remedy}", own.label));
            }
        }
    }
    Ok(())
}
