//! Derives for Downey's segments and messages. Use them through the `downey` crate, which is the
//! only one that their output names.

mod message;
mod segment;

use proc_macro::TokenStream;
use syn::{DeriveInput, Error, parse_macro_input};

/// Lays a struct out as a database segment: its fields end to end, in the order written.
///
/// | `#[segment(..)]` on the struct | Meaning | Default |
/// |---|---|---|
/// | `name = "ITEM"` | The segment's name | the struct's, in upper case |
/// | `database = "SHOP"` | A root's database | the segment's name |
/// | `parent = Order` | Makes it a child of that segment | a root |
/// | `bytes = 100` | Its length | where its last field ends |
///
/// | `#[segment(..)]` on a field | Meaning |
/// |---|---|
/// | `key` | Orders and identifies the segments. A root needs one. |
/// | `key, duplicates` | Several segments may share a key. |
/// | `bytes = 20` | The width of a `String` or of a packed number |
/// | `packed` | Stores an integer as packed decimal |
/// | `offset = 4` | Its first byte, counted from 0 |
/// | `name = "QTY"` | Its name in the DBD |
#[proc_macro_derive(Segment, attributes(segment))]
pub fn derive_segment(input: TokenStream) -> TokenStream {
    let input = parse_macro_input!(input as DeriveInput);
    segment::expand(&input).unwrap_or_else(Error::into_compile_error).into()
}

/// Makes a struct or an enum a JSON message, and implements serde's two traits for it.
///
/// | `#[message(..)]` | On | Meaning |
/// |---|---|---|
/// | `rename_all = "camelCase"` | the type | How JSON spells its fields or variants |
/// | `rename = "type"` | a field or variant | Its name in JSON |
/// | `default` | a field | Clients may leave it out, as they may an `Option` |
#[proc_macro_derive(Message, attributes(message))]
pub fn derive_message(input: TokenStream) -> TokenStream {
    let input = parse_macro_input!(input as DeriveInput);
    message::expand(&input).unwrap_or_else(Error::into_compile_error).into()
}

fn refuse_generics(input: &DeriveInput, what: &str) -> syn::Result<()> {
    if input.generics.params.is_empty() {
        return Ok(());
    }
    let text = format!("a {what} cannot be generic or borrow: use owned types, such as String");
    Err(Error::new_spanned(&input.generics, text))
}
