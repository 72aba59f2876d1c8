//! Deletes a segment with its dependents, and applies the delete rules.
//!
//! Invariant: a logical child's parent can be reached for as long as the child is there. A parent
//! that leaves its own hierarchy first is kept as a *remnant*, until its last child goes.

use downey_config::Rule;
use downey_runtime::{UnitError, Value};

use super::{Changes, EXCLUSIVE, SHARED};
use crate::Status;
use crate::call::Failure;
use crate::keys::{self, Path};
use crate::reader::Cursor;
use crate::related::Stored;

/// A segment that is to go with all below it.
struct Doomed {
    of: Stored,
    key: Path,
    /// Whether it is reached from its logical parent.
    logically: bool,
}

impl Changes<'_> {
    /// `logically` says that the segment was reached as a virtual child.
    pub async fn delete(
        &mut self,
        of: &Stored,
        key: &[u8],
        logically: bool,
    ) -> Result<(), Failure> {
        let mut doomed = vec![Doomed { of: of.clone(), key: Path::from_slice(key), logically }];
        while let Some(top) = doomed.pop() {
            top.of.lock(self.unit, &top.key, EXCLUSIVE).await?;
            let (layout, mut subtree) = (&top.of.layout, Cursor::under(&top.key, None));
            while let Some((key, stored)) = subtree.next(self.unit).await? {
                let Some(segment) = layout.segment_at(&key) else { continue };
                let of = Stored { layout: layout.clone(), segment };
                let stored = layout.widen(segment, stored);
                self.store(&of, &key, Some(&stored), None).await?;
                self.leave_children(&of, &key, &stored, &top.key).await?;
                let logically = top.logically && key[..] == top.key[..];
                self.leave_parent(&of, &key, &stored, logically, &mut doomed).await?;
            }
        }
        Ok(())
    }

    /// A logical parent has gone, as a part of the subtree `top`.
    async fn leave_children(
        &mut self,
        of: &Stored,
        key: &[u8],
        segment: &Value,
        top: &[u8],
    ) -> Result<(), Failure> {
        if !self.has_children(of, key, Some(top)).await? {
            return Ok(());
        }
        match of.remnant_key(key) {
            Some(remnant) if of.definition().relations.delete != Rule::Physical => {
                Ok(self.unit.put(&remnant, segment.clone())?)
            }
            _ => Err(Status::DX.into()),
        }
    }

    /// A logical child has gone.
    async fn leave_parent(
        &mut self,
        of: &Stored,
        key: &[u8],
        segment: &[u8],
        logically: bool,
        doomed: &mut Vec<Doomed>,
    ) -> Result<(), Failure> {
        let Some(parent) = self.databases.logical_parent(of) else { return Ok(()) };
        let relations = &of.definition().relations;
        let is_virtual = relations.pair.is_some() && self.databases.stored_pair(of).is_none();
        if is_virtual && relations.delete == Rule::Physical && !logically {
            return Err(Status::DX.into());
        }
        if let Some((pair, pair_key, stored)) = self.pair_of(of, key, segment).await? {
            // The pair goes at once, so that an equal twin finds another, and never looks back.
            self.store(&pair, &pair_key, Some(&stored), None).await?;
            if let Some(above) = of.parent() {
                self.release(&above, of.parent_key(key), doomed).await?;
            }
            doomed.push(Doomed { of: pair, key: pair_key, logically: true });
        }
        let parent_key = parent.layout.stored_key(parent.segment, segment);
        Ok(self.release(&parent, &parent_key, doomed).await?)
    }

    /// Lets a logical parent go if only its children kept it, and none is left.
    async fn release(
        &mut self,
        of: &Stored,
        key: &[u8],
        doomed: &mut Vec<Doomed>,
    ) -> Result<(), UnitError> {
        let live = of.read(self.unit, key, SHARED).await?.is_some();
        let stays = live && of.definition().relations.delete != Rule::Virtual;
        if stays || self.has_children(of, key, None).await? {
            return Ok(());
        }
        if live {
            doomed.push(Doomed { of: of.clone(), key: Path::from_slice(key), logically: false });
        }
        self.drop_remnant(of, key).await
    }

    /// Whether a logical child points at the segment `key`, other than from the subtree `except`.
    pub async fn has_children(
        &mut self,
        of: &Stored,
        key: &[u8],
        except: Option<&[u8]>,
    ) -> Result<bool, UnitError> {
        for &child in &of.definition().relations.logical_children {
            let child = self.databases.find(child);
            let Some(links) = child.links() else { continue };
            let prefix = keys::join(&links.space.prefix(), &of.layout.concatenated_key(key));
            let mut entries = Cursor::under(&prefix, SHARED);
            while let Some((entry, _)) = entries.next(self.unit).await? {
                if except
                    .is_none_or(|top| !links.source_key(&child.layout, &entry).starts_with(top))
                {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }
}
