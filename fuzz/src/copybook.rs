//! Any copybook is refused, or has each item within its group.
//!
//! What follows a line `!!` is the member of every `COPY`.

use downey_config::copybook::{self, Item};

fn check(item: &Item) {
    assert!(item.bytes > 0 && item.extent() <= copybook::MAX_RECORD_BYTES);
    for child in &item.children {
        assert!(child.offset >= item.offset);
        assert!(child.offset + child.extent() <= item.offset + item.bytes);
        check(child);
    }
}

pub fn run(input: &[u8]) {
    let (book, other) = crate::split_member(input);
    copybook::read_with("book", book, &mut |_| Ok(other.into())).iter().flatten().for_each(check);
}
