//! A PCB joined with its database's layout: all that a call needs and never changes.

use std::ops::Range;
use std::sync::Arc;

use downey_config::{
    DatabasePcb, FieldKind, InsertRule, Name, Organisation, Procopt, SegmentType, SensitiveSegment,
};
use downey_runtime::Value;

use crate::keys::{self, GENERATION_BYTES};
use crate::{Layout, Status};

/// Why a PSB cannot be scheduled.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum ScheduleError {
    /// A PCB names a database that has no layout.
    #[error("PSB {psb} uses database {database}, which is not defined. Add its DBD.")]
    UnknownDatabase {
        /// The PSB.
        psb: Name,
        /// The database.
        database: Name,
    },
    /// A PCB names a GSAM or logical database.
    #[error(
        "PSB {psb} uses {database}, a GSAM or logical database, and only physical hierarchies can \
         be scheduled. Remove the PCB."
    )]
    NotPhysical {
        /// The PSB.
        psb: Name,
        /// The database.
        database: Name,
    },
    /// A PCB's sensitive segments are not a part of the hierarchy that starts at its root.
    #[error(
        "PSB {psb} has a PCB whose segments do not match DBD {database}. List the root first, and \
         each other segment once, after its parent."
    )]
    Sensitivity {
        /// The PSB.
        psb: Name,
        /// The database.
        database: Name,
    },
}

/// The root's index in [`View::kinds`].
pub(crate) const ROOT: usize = 0;

/// What one PCB sees of a database.
pub(crate) struct View {
    pub layout: Arc<Layout>,
    pub generation: [u8; GENERATION_BYTES],
    /// The sensitive segment types. Siblings are read in this order.
    pub kinds: Vec<Kind>,
    pub multiple_positioning: bool,
    /// Whether reads take locks.
    pub locking: bool,
    /// Whether a unit takes the whole database for itself.
    pub exclusive: bool,
    pub loading: bool,
    /// Whether a load must present roots in key order.
    pub loads_in_order: bool,
    /// What at least one type allows.
    pub allows: Allows,
}

/// A sensitive segment type.
pub(crate) struct Kind {
    pub name: Name,
    /// Its index in the DBD.
    pub segment: usize,
    pub id: u8,
    pub parent: Option<usize>,
    /// The kinds from the root down to this one. A *level* is an index in it.
    pub path: Vec<usize>,
    pub first_child: Option<usize>,
    pub next_sibling: Option<usize>,
    /// Whether the DBD has types below it, sensitive or not.
    pub has_dependents: bool,
    /// Where the sequence field is in the segment; empty if there is none.
    pub key: Range<usize>,
    pub unique: bool,
    pub bytes: usize,
    pub variable: bool,
    pub insert_rule: InsertRule,
    pub allows: Allows,
}

/// The processing options in force.
#[derive(Clone, Copy, Default)]
pub(crate) struct Allows {
    /// A get may return the data.
    pub read: bool,
    /// A get may name the type, if only for its key.
    pub find: bool,
    pub insert: bool,
    pub replace: bool,
    pub delete: bool,
    pub path: bool,
}

impl Allows {
    fn new(pcb: Procopt, own: Procopt, organisation: Organisation) -> Self {
        if pcb.has(b'L') {
            return Self { insert: true, path: true, ..Self::default() };
        }
        let sequential = matches!(organisation, Organisation::Hsam | Organisation::Shsam);
        let updates = !sequential && !pcb.has(b'O');
        Self {
            read: own.has(b'G'),
            find: own.has(b'G') || own.has(b'K'),
            insert: updates && own.has(b'I'),
            replace: updates && own.has(b'R'),
            delete: updates && own.has(b'D'),
            path: pcb.has(b'P') || own.has(b'P') || organisation == Organisation::Dedb,
        }
    }

    fn or(self, other: Self) -> Self {
        Self {
            read: self.read || other.read,
            find: self.find || other.find,
            insert: self.insert || other.insert,
            replace: self.replace || other.replace,
            delete: self.delete || other.delete,
            path: self.path || other.path,
        }
    }
}

impl View {
    pub fn new(psb: Name, pcb: &DatabasePcb, layout: Arc<Layout>) -> Result<Self, ScheduleError> {
        use Organisation::{Dedb, Gsam, Hdam, Logical, Phdam};
        let (database, organisation) = (pcb.dbd, layout.dbd().organisation);
        if matches!(organisation, Gsam | Logical) {
            return Err(ScheduleError::NotPhysical { psb, database });
        }
        let loading = pcb.procopt.has(b'L');
        let mut view = Self {
            generation: layout.space().prefix(),
            layout,
            kinds: Vec::with_capacity(pcb.segments.len()),
            multiple_positioning: pcb.multiple_positioning && !loading,
            locking: !pcb.procopt.has(b'O'),
            exclusive: loading || pcb.procopt.has(b'E'),
            loading,
            loads_in_order: pcb.procopt.has(b'S') || !matches!(organisation, Hdam | Phdam | Dedb),
            allows: Allows::default(),
        };
        let added = pcb.segments.iter().try_for_each(|sensitive| view.add(pcb.procopt, sensitive));
        if added.is_none() || view.kinds.is_empty() {
            return Err(ScheduleError::Sensitivity { psb, database });
        }
        Ok(view)
    }

    /// Adds a type, unless it is unknown, is there already or lacks its parent.
    fn add(&mut self, procopt: Procopt, sensitive: &SensitiveSegment) -> Option<()> {
        let dbd = self.layout.dbd();
        let segment = dbd.segments.iter().position(|segment| segment.name == sensitive.name)?;
        if self.kind_of(segment).is_some() {
            return None;
        }
        let definition = &dbd.segments[segment];
        let parent = match definition.parent {
            Some(parent) => Some(self.kind_of(parent)?),
            None => None,
        };
        let index = self.kinds.len();
        let mut path = Vec::new();
        if let Some(parent) = parent {
            path.clone_from(&self.kinds[parent].path);
            match self.kinds.iter_mut().rfind(|kind| kind.parent == Some(parent)) {
                Some(sibling) => sibling.next_sibling = Some(index),
                None => self.kinds[parent].first_child = Some(index),
            }
        }
        path.push(index);
        let key_field = definition.key.map(|key| &definition.fields[key.field]);
        let allows = Allows::new(procopt, sensitive.procopt, dbd.organisation);
        self.allows = self.allows.or(allows);
        self.kinds.push(Kind {
            name: definition.name,
            segment,
            id: self.layout.type_ids[segment],
            parent,
            path,
            first_child: None,
            next_sibling: None,
            has_dependents: dbd.segments.iter().any(|other| other.parent == Some(segment)),
            key: key_field.map_or(0..0, |field| field.offset..field.offset + field.bytes),
            unique: definition.key.is_some_and(|key| key.unique),
            bytes: definition.bytes,
            variable: definition.min_bytes.is_some(),
            insert_rule: definition.insert_rule,
            allows,
        });
        Some(())
    }

    /// The kind of the DBD's type `segment`, if it is sensitive.
    pub fn kind_of(&self, segment: usize) -> Option<usize> {
        self.kinds.iter().position(|kind| kind.segment == segment)
    }

    pub fn definition(&self, kind: &Kind) -> &SegmentType {
        &self.layout.dbd().segments[kind.segment]
    }

    /// The length of the longest concatenated key.
    pub fn longest_key(&self) -> usize {
        let length = |kind: &Kind| kind.path.iter().map(|&on| self.kinds[on].key.len()).sum();
        self.kinds.iter().map(length).max().unwrap_or(0)
    }

    /// Pads a fixed segment that was stored when its type was shorter.
    #[inline]
    pub fn widen(&self, kind: &Kind, stored: Value) -> Value {
        if kind.variable || stored.len() >= kind.bytes { stored } else { self.pad(kind, &stored) }
    }

    #[cold]
    fn pad(&self, kind: &Kind, stored: &[u8]) -> Value {
        let mut segment = vec![0; kind.bytes];
        let fields = &self.definition(kind).fields;
        // Text goes first, because a text field often spans a group of others.
        for field in fields.iter().filter(|field| field.kind == FieldKind::Character) {
            segment[field.offset..][..field.bytes].fill(b' ');
        }
        for field in fields.iter().filter(|field| field.kind != FieldKind::Character) {
            segment[field.offset..][..field.bytes].fill(0);
            if field.kind == FieldKind::Packed {
                segment[field.offset + field.bytes - 1] = 0x0C;
            }
        }
        segment[..stored.len()].copy_from_slice(stored);
        Value::from(&segment[..])
    }
}

impl Kind {
    /// Its level, counting the root's as 0.
    pub fn level(&self) -> usize {
        self.path.len() - 1
    }

    /// Whether the kind `other` is on the path above this one.
    pub fn is_below(&self, other: usize) -> bool {
        self.path[..self.level()].contains(&other)
    }

    /// Cuts the key of a twin, or of one of its dependents, to the twin's own. The sequence field
    /// starts at `key_at`.
    pub fn twin_key<'a>(&self, key: &'a [u8], key_at: usize) -> &'a [u8] {
        let mut end = (key_at + self.key.len()).min(key.len());
        if !self.unique {
            end += keys::rank_length(&key[end..]);
        }
        &key[..end.min(key.len())]
    }

    /// Takes a segment of this type off the front of an I/O area.
    #[inline]
    pub fn take<'a>(&self, area: &mut &'a [u8]) -> Result<&'a [u8], Status> {
        if !self.variable {
            return area.split_off(..self.bytes).ok_or(Status::AB);
        }
        let length = usize::from(u16::from_be_bytes(*area.first_chunk().ok_or(Status::AB)?));
        if length < self.key.end.max(2) || length > self.bytes {
            return Err(Status::V1);
        }
        area.split_off(..length).ok_or(Status::V1)
    }
}
