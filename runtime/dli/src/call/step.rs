//! A GN with no SSA, where the next segment is the next entry that has been read ahead.
//!
//! That holds if position is on the entry last served, the PCB lists sibling types in their stored
//! order, and it may read the next entry's type. In every other case the general walk decides.

use super::Call;
use crate::Status;
use crate::keys::GENERATION_BYTES;
use crate::position::Place;
use crate::view::ROOT;

impl Call<'_> {
    /// Makes the whole call, or else changes nothing.
    #[inline]
    pub fn step(&mut self, area: &mut Vec<u8>) -> Option<Status> {
        let (view, state) = (self.view, &mut *self.state);
        let (position, tip) = (&mut state.position, state.previous?);
        if !view.in_stored_order || position.tip() != tip || position.place(view, tip) != Place::On
        {
            return None;
        }
        let (key, value) = state.reader.following(self.unit, &position.slots[tip].key)?;
        let mut parent = Some(tip);
        while let Some(above) = parent.filter(|&it| !key.starts_with(&position.slots[it].key)) {
            parent = view.kinds[above].parent;
        }
        let (index, key_at) = match parent {
            None => (ROOT, GENERATION_BYTES),
            Some(parent) => {
                let id_at = position.slots[parent].key.len();
                let (id, first) = (*key.get(id_at)?, view.kinds[parent].first_child);
                let mut children = std::iter::successors(first, |&it| view.kinds[it].next_sibling);
                (children.find(|&it| view.kinds[it].id == id)?, id_at + 1)
            }
        };
        let kind = &view.kinds[index];
        if !kind.allows.read || kind.twin_key(key, key_at).len() != key.len() {
            return None;
        }
        area.clear();
        // Under a lock the data stays as it is, so a later call that needs it can read it again.
        if view.locking && (kind.variable || value.len() >= kind.bytes) {
            kind.show(value, area);
            position.land(view, index, key, None);
        } else {
            let value = view.widen(kind, value.clone());
            kind.show(&value, area);
            position.land(view, index, key, Some(value));
        }
        state.reader.pass();
        let status = self.movement_to(index);
        let state = &mut *self.state;
        state.describe(view, &kind.path);
        (state.previous, state.parentage) = (Some(index), Some(state.position.parentage(index)));
        (state.hold, state.feedback.status) = (None, status);
        Some(status)
    }
}
