//! Any text is a typed message that survives a round trip, or is refused. So is any JSON for a
//! program that has a copybook.

use std::sync::LazyLock;

use downey::Message;
use downey_config::copybook;
use downey_regions::{FromMessage, ToMessage, fuzz_message};
use downey_unload::MessageLayout;

#[derive(Debug, PartialEq, Message)]
struct Order {
    account: u64,
    #[message(rename = "note")]
    remark: Option<String>,
    #[message(default)]
    is_urgent: bool,
    lines: Vec<Line>,
}

#[derive(Debug, PartialEq, Message)]
enum Line {
    Item { code: String, amount: i128 },
    Pair(u8, char),
    End,
}

const BOOK: &str = "       01 ORDER-IN.
          05 LL PIC S9(4) COMP.
          05 ZZ PIC S9(4) COMP.
          05 TRAN PIC X(6).
          05 ACCOUNT PIC 9(6).
          05 NOTE PIC X(8).
          05 PRICE PIC S9(5)V99 COMP-3.
          05 RATE COMP-2.
          05 PARTS OCCURS 2.
             10 AMOUNT PIC S9(4) COMP.
";

static LAYOUT: LazyLock<MessageLayout> = LazyLock::new(|| {
    let records = copybook::read_with("book", BOOK.as_bytes(), &mut |_| Ok(Vec::new())).unwrap();
    MessageLayout::new(&records[0], 6).unwrap()
});

pub fn run(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let queued = [false, true].map(|may_have_code| fuzz_message(input, may_have_code));
    for order in queued.into_iter().chain([Order::read_message(&text, false).ok()]).flatten() {
        let mut written = String::new();
        order.write_message(&mut written).unwrap();
        assert_eq!(Order::read_message(&written, false), Ok(order));
    }
    fuzz_message::<String>(input, true);
    for segment in LAYOUT.segment(b"ORDER", &text).as_deref().into_iter().chain([input]) {
        serde_json::from_slice::<serde_json::Value>(&LAYOUT.json(segment)).unwrap();
    }
}
