//! What recovery and the log's readers need to know of the catalog.

use std::sync::Arc;

use downey_config::{Dbd, Name};
use downey_runtime::record::Record;
use downey_runtime::{Space, Store};

use super::stored::StoredLayout;
use super::{Layout, bind_piece, indexes};

/// What a space holds.
#[derive(Debug, Clone, Copy)]
pub enum Owner {
    /// The segments of this database.
    Database(Name),
    /// One of its indexes, or what its relationships and subset pointers keep.
    Index(Name),
}

/// The spaces that a change to the catalog gives to a database.
pub fn claims(key: &[u8], value: &[u8]) -> Vec<(Space, Owner)> {
    let name = |kind: &[u8]| Name::from_bytes(key.strip_prefix(&Space::CATALOG.key(&[kind])[..])?);
    if let Some(name) = name(b"D") {
        let layout = StoredLayout::from_file(value);
        layout.iter().map(|layout| (Space(layout.generation), Owner::Database(name))).collect()
    } else if let Some(name) = name(b"I") {
        indexes::spaces_in(value).into_iter().map(|space| (space, Owner::Index(name))).collect()
    } else {
        Vec::new()
    }
}

/// The layout of a database that is stored just as `dbd` describes it. It changes nothing.
pub async fn stored_layout(store: &Store, dbd: &Arc<Dbd>) -> Option<Arc<Layout>> {
    let mut unit = store.begin();
    bind_piece(&mut unit, dbd).await.ok().flatten().filter(|_| unit.revision() == 0)
}

impl Layout {
    /// Whether a key of `other`, moved to the matching one of [`Layout::spaces`], means the same.
    pub fn has_keys_like(&self, other: &Self) -> bool {
        self.type_ids == other.type_ids && self.spaces().count() == other.spaces().count()
    }
}
