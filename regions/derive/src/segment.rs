//! `#[derive(Segment)]`. Widths depend on types, which a macro cannot see, so the layout is
//! worked out and checked in constants.

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote, quote_spanned};
use syn::ext::IdentExt;
use syn::spanned::Spanned;
use syn::{Data, DeriveInput, Error, Fields, Ident, LitInt, LitStr, Path, Result, Type};

#[derive(Default)]
struct Options {
    name: Option<String>,
    database: Option<(String, Span)>,
    parent: Option<Path>,
    bytes: Option<usize>,
}

struct Field {
    ident: Ident,
    ty: Type,
    name: Option<String>,
    key: bool,
    duplicates: bool,
    packed: bool,
    bytes: Option<usize>,
    offset: Option<usize>,
}

pub fn expand(input: &DeriveInput) -> Result<TokenStream> {
    crate::refuse_generics(input, "segment")?;
    let ident = &input.ident;
    let options = read_options(input)?;
    let fields = read_fields(input)?;
    let type_name = ident.unraw().to_string();
    let name = options.name.clone().unwrap_or_else(|| type_name.to_ascii_uppercase());
    if !is_name(&name) {
        let text = "a segment's name is one to eight letters or digits: \
                    add #[segment(name = \"SHORTER\")]";
        return Err(Error::new(ident.span(), text));
    }
    let key = find_key(ident, &options, &fields)?;
    let private = quote!(::downey::__private);

    let names = field_names(&fields)?;
    let layout = fields.iter().enumerate().map(|(at, field)| layout(at, field, &names[at]));
    let shapes: Vec<_> = (0..fields.len()).map(shape_ident).collect();
    let overlaps = fields.iter().enumerate().skip(1).map(|(at, field)| {
        let text = format!("`{}` overlaps an earlier field: correct its offset", field.label());
        let (own, earlier) = (&shapes[at], &shapes[..at]);
        quote_spanned!(field.ident.span()=>
            const _: () = assert!(!#own.overlaps(&[#(#earlier),*]), #text);)
    });
    let bytes = options.bytes.map_or(quote!(END), |bytes| quote!(#bytes));
    let fits = quote_spanned!(ident.span()=>
        const _: () = assert!(END <= #bytes, "the fields end past the segment's `bytes`: raise it");
        const _: () = assert!(#bytes <= 65_535, "a segment holds at most 65,535 bytes"););

    let reads = fields.iter().zip(&shapes).map(|(field, shape)| {
        let (ident, codec) = (&field.ident, field.codec());
        quote_spanned!(field.span()=> #ident: #shape.read(bytes, #codec::read)?)
    });
    let writes = fields.iter().zip(&shapes).map(|(field, shape)| {
        let (ident, codec) = (&field.ident, field.codec());
        quote_spanned!(field.span()=> #shape.write(&self.#ident, bytes, #codec::write)?;)
    });
    let (own_key, write_own_key, key_shape) = match key {
        Some(at) => {
            let (field, shape) = (&fields[at], &shapes[at]);
            let (ty, codec, unique) = (&field.ty, field.codec(), !field.duplicates);
            let own = match field.packed {
                true => quote!(#ty),
                false => quote_spanned!(ty.span()=> <#ty as ::downey::KeyField>::Borrowed<'a>),
            };
            let write =
                quote_spanned!(field.span()=> #shape.append(key, out, #codec::write_borrowed));
            (own, write, quote!(Some(#private::SequenceField { field: #at, unique: #unique })))
        }
        None => (quote!(()), quote!(::core::result::Result::Ok(())), quote!(None)),
    };
    let (database, parent, whole_key, write_key, kinship) = match &options.parent {
        Some(parent) => {
            let above = quote_spanned!(parent.span()=> <#parent as ::downey::Segment>);
            let kinship = quote_spanned!(parent.span()=>
                const _: () = assert!(
                    #above::SHAPE.is_unique(),
                    "a parent needs a unique key, by which its children are found"
                );
                impl ::downey::Child for #ident { type Parent = #parent; });
            let write = quote!(#above::write_key(key.0, out)?; Self::write_own_key(key.1, out));
            let whole = quote!((#above::Key<'a>, Self::OwnKey<'a>));
            (quote!(#above::SHAPE.database), quote!(Some(#above::SHAPE)), whole, write, kinship)
        }
        None => {
            let database = options.database.map_or(name.clone(), |(name, _)| name);
            let (whole, write) = (quote!(Self::OwnKey<'a>), quote!(Self::write_own_key(key, out)));
            let kinship = quote!(impl ::downey::Root for #ident {});
            (quote!(#private::Name::new(#database)), quote!(None), whole, write, kinship)
        }
    };
    let result = quote!(::core::result::Result);

    Ok(quote! {
        const _: () = {
            #(#layout)*
            #(#overlaps)*
            const END: usize = #private::FieldShape::end_of(&[#(#shapes),*]);
            #fits
            #kinship

            #[automatically_derived]
            impl ::downey::Segment for #ident {
                type OwnKey<'a> = #own_key;
                type Key<'a> = #whole_key;

                const SHAPE: &'static #private::Shape = &#private::Shape {
                    type_name: #type_name,
                    name: #private::Name::new(#name),
                    database: #database,
                    parent: #parent,
                    bytes: #bytes,
                    fields: &[#(#shapes),*],
                    key: #key_shape,
                };

                fn read(bytes: &[u8]) -> #result<Self, #private::FieldError> {
                    #result::Ok(Self { #(#reads),* })
                }

                fn write(&self, bytes: &mut [u8]) -> #result<(), #private::FieldError> {
                    #(#writes)*
                    #result::Ok(())
                }

                #[allow(unused_variables)]
                fn write_own_key(
                    key: Self::OwnKey<'_>,
                    out: &mut #private::KeyBytes,
                ) -> #result<(), #private::FieldError> {
                    #write_own_key
                }

                fn write_key(
                    key: Self::Key<'_>,
                    out: &mut #private::KeyBytes,
                ) -> #result<(), #private::FieldError> {
                    #write_key
                }
            }
        };
    })
}

fn shape_ident(at: usize) -> Ident {
    format_ident!("FIELD_{at}")
}

/// The constant that places one field.
fn layout(at: usize, field: &Field, name: &str) -> TokenStream {
    let (shape, codec, label) = (shape_ident(at), field.codec(), field.label());
    let offset = match (field.offset, at.checked_sub(1).map(shape_ident)) {
        (Some(offset), _) => quote!(#offset),
        (None, Some(previous)) => quote!(#previous.offset + #previous.bytes),
        (None, None) => quote!(0),
    };
    let span = field.ty.span();
    let bytes = match field.bytes {
        Some(bytes) => {
            let text = format!("the type of `{label}` has another width: remove `bytes`");
            quote_spanned!(span=> match #codec::BYTES {
                Some(#bytes) | None => #bytes,
                Some(_) => panic!(#text),
            })
        }
        None => {
            let text = format!("`{label}` needs a width: add #[segment(bytes = 20)], for example");
            quote_spanned!(span=> match #codec::BYTES {
                Some(bytes) => bytes,
                None => panic!(#text),
            })
        }
    };
    quote_spanned! {span=>
        const #shape: ::downey::__private::FieldShape = ::downey::__private::FieldShape {
            label: #label,
            name: ::downey::__private::Name::new(#name),
            offset: #offset,
            bytes: #bytes,
            encoding: #codec::ENCODING,
        };
    }
}

impl Field {
    fn label(&self) -> String {
        self.ident.unraw().to_string()
    }

    /// Puts errors at the field's type, while names still mean what the macro means by them.
    fn span(&self) -> Span {
        Span::call_site().located_at(self.ty.span())
    }

    /// The trait whose functions convert this field.
    fn codec(&self) -> TokenStream {
        let Self { ty, key, .. } = self;
        match (self.packed, key) {
            (true, _) => quote_spanned!(ty.span()=> <#ty as ::downey::__private::Packed<#key>>),
            (false, true) => quote_spanned!(ty.span()=> <#ty as ::downey::__private::Key>),
            (false, false) => quote_spanned!(ty.span()=> <#ty as ::downey::Field>),
        }
    }
}

fn read_options(input: &DeriveInput) -> Result<Options> {
    let mut options = Options::default();
    for attribute in input.attrs.iter().filter(|it| it.path().is_ident("segment")) {
        attribute.parse_nested_meta(|meta| {
            match meta.path.get_ident().map(Ident::to_string).as_deref() {
                Some("name") => options.name = Some(name(meta.value()?.parse()?)?),
                Some("database") => {
                    options.database = Some((name(meta.value()?.parse()?)?, meta.path.span()));
                }
                Some("parent") => options.parent = Some(meta.value()?.parse()?),
                Some("bytes") => options.bytes = Some(width(meta.value()?.parse()?)?),
                _ => return Err(meta.error("expected `name`, `database`, `parent` or `bytes`")),
            }
            Ok(())
        })?;
    }
    if let (Some((_, span)), Some(_)) = (&options.database, &options.parent) {
        return Err(Error::new(*span, "a child is in its parent's database: remove `database`"));
    }
    Ok(options)
}

fn read_fields(input: &DeriveInput) -> Result<Vec<Field>> {
    match &input.data {
        Data::Struct(data)
            if matches!(data.fields, Fields::Named(_)) && !data.fields.is_empty() =>
        {
            data.fields.iter().map(read_field).collect()
        }
        _ => Err(Error::new(input.ident.span(), "a segment is a struct with named fields")),
    }
}

fn read_field(source: &syn::Field) -> Result<Field> {
    let mut field = Field {
        ident: source.ident.clone().expect("the fields are named"),
        ty: source.ty.clone(),
        name: None,
        key: false,
        duplicates: false,
        packed: false,
        bytes: None,
        offset: None,
    };
    for attribute in source.attrs.iter().filter(|it| it.path().is_ident("segment")) {
        attribute.parse_nested_meta(|meta| {
            match meta.path.get_ident().map(Ident::to_string).as_deref() {
                Some("key") => field.key = true,
                Some("duplicates") => field.duplicates = true,
                Some("packed") => field.packed = true,
                Some("name") => field.name = Some(name(meta.value()?.parse()?)?),
                Some("bytes") => field.bytes = Some(width(meta.value()?.parse()?)?),
                Some("offset") => {
                    field.offset = Some(meta.value()?.parse::<LitInt>()?.base10_parse()?);
                }
                _ => {
                    let text =
                        "expected `key`, `duplicates`, `bytes`, `packed`, `offset` or `name`";
                    return Err(meta.error(text));
                }
            }
            Ok(())
        })?;
    }
    let text = if field.duplicates && !field.key {
        "`duplicates` describes a key: write #[segment(key, duplicates)]"
    } else if field.packed && field.bytes.is_none() {
        "a packed number needs a width: #[segment(packed, bytes = 8)] holds 15 digits"
    } else if field.key && field.bytes.is_some_and(|bytes| bytes > 255) {
        "a key holds at most 255 bytes"
    } else {
        return Ok(field);
    };
    Err(Error::new(field.ident.span(), text))
}

fn find_key(ident: &Ident, options: &Options, fields: &[Field]) -> Result<Option<usize>> {
    let mut keys = fields.iter().enumerate().filter(|(_, field)| field.key);
    match (keys.next(), keys.next()) {
        (_, Some((_, second))) => {
            let text = "a segment has one key: for a key in two parts, make this segment \
                        the child of one that has the first part";
            Err(Error::new(second.ident.span(), text))
        }
        (None, _) if options.parent.is_none() => {
            let text = "a root segment needs a key: mark one field #[segment(key)]";
            Err(Error::new(ident.span(), text))
        }
        (first, _) => Ok(first.map(|(at, _)| at)),
    }
}

/// Each field's name in the DBD: as given, or else its first eight letters and digits. Where that
/// is taken, it ends in the field's number, so adding a field at the end renames no other.
fn field_names(fields: &[Field]) -> Result<Vec<String>> {
    let mut names: Vec<String> = Vec::new();
    for (at, field) in fields.iter().enumerate() {
        let letters = field.label().to_ascii_uppercase();
        let letters: String = letters.chars().filter(char::is_ascii_alphanumeric).collect();
        let mut name = field.name.clone().unwrap_or_else(|| format!("{letters:.8}"));
        if field.name.is_none() && (name.is_empty() || names.contains(&name)) {
            let number = format!("#{}", at + 1);
            name = format!("{name:.width$}{number}", width = 8 - number.len());
        }
        if names.contains(&name) {
            let text = format!("an earlier field is named {name} in the DBD: choose another name");
            return Err(Error::new(field.ident.span(), text));
        }
        names.push(name);
    }
    Ok(names)
}

fn is_name(text: &str) -> bool {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"@#$".contains(&byte);
    (1..=8).contains(&text.len()) && text.bytes().all(allowed)
}

fn name(literal: LitStr) -> Result<String> {
    match is_name(&literal.value()) {
        true => Ok(literal.value().to_ascii_uppercase()),
        false => Err(Error::new(literal.span(), "a name is one to eight of A-Z, 0-9, @, # and $")),
    }
}

fn width(literal: LitInt) -> Result<usize> {
    match literal.base10_parse()? {
        bytes @ 1..=65_535 => Ok(bytes),
        _ => Err(Error::new(literal.span(), "a width is from 1 to 65,535 bytes")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mistakes_come_with_a_remedy() {
        for (source, remedy) in [
            ("struct A { id: u32 }", "mark one field #[segment(key)]"),
            ("struct LongerName { #[segment(key)] id: u32 }", "add #[segment(name ="),
            ("struct A { #[segment(key)] a: u8, #[segment(key)] b: u8 }", "has one key"),
            ("struct A { #[segment(kee)] id: u32 }", "expected `key`"),
            ("struct A { #[segment(key, packed)] id: u32 }", "needs a width"),
            ("struct A { #[segment(duplicates)] id: u32 }", "write #[segment(key, duplicates)]"),
            ("struct A { #[segment(key, bytes = 256)] id: String }", "at most 255"),
            ("struct A { #[segment(key, bytes = 0)] id: String }", "from 1 to"),
            ("#[segment(name = \"A-B\")] struct A { id: u32 }", "one to eight"),
            ("#[segment(parent = B, database = \"D\")] struct A { a: u8 }", "remove `database`"),
            ("struct A { #[segment(key)] a: u8, #[segment(name = \"A\")] b: u8 }", "another name"),
            ("struct A<'a> { id: &'a str }", "use owned types"),
            ("struct A(u32);", "named fields"),
            ("enum A { B }", "named fields"),
        ] {
            let error = expand(&syn::parse_str(source).unwrap()).unwrap_err().to_string();
            assert!(error.contains(remedy), "{source}: {error}");
        }
    }

    #[test]
    fn long_field_names_stay_distinct() {
        let source = "struct A { r#type: u8, shipping_city: u8, shipping_street: u8 }";
        let fields = read_fields(&syn::parse_str(source).unwrap()).unwrap();
        assert_eq!(field_names(&fields).unwrap(), ["TYPE", "SHIPPING", "SHIPPI#3"]);
    }
}
