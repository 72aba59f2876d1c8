//! `#[derive(Message)]`. A derive cannot add serde's derives to its own input, so it applies them
//! to hidden copies of the type.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};
use syn::ext::IdentExt;
use syn::{Attribute, Data, DeriveInput, Error, Fields, Ident, LitStr, Result};

const SERDE: &str = "::downey::__private::serde";

#[derive(Default)]
struct Options {
    rename: Option<LitStr>,
    rename_all: Option<LitStr>,
    default: bool,
}

pub fn expand(input: &DeriveInput) -> Result<TokenStream> {
    crate::refuse_generics(input, "message")?;
    let (ident, serde) = (&input.ident, quote!(::downey::__private::serde));
    let (remote, expecting) = (ident.to_string(), format!("the JSON form of {}", ident.unraw()));
    let options = read_options(&input.attrs, &["rename_all"])?.to_serde();
    let common = quote! {
        #[allow(dead_code, clippy::all)]
        #[serde(crate = #SERDE, deny_unknown_fields, expecting = #expecting)]
        #options
    };
    let copy = match &input.data {
        Data::Struct(data) => {
            let fields = copy_fields(&data.fields)?;
            let end = (!matches!(data.fields, Fields::Named(_))).then(|| quote!(;));
            quote!(struct __Copy #fields #end)
        }
        Data::Enum(data) => {
            let variants = data.variants.iter().map(|variant| {
                let options = read_options(&variant.attrs, &["rename"])?.to_serde();
                let (ident, fields) = (&variant.ident, copy_fields(&variant.fields)?);
                Ok(quote!(#options #ident #fields))
            });
            let variants = variants.collect::<Result<Vec<_>>>()?;
            quote!(enum __Copy { #(#variants),* })
        }
        Data::Union(_) => return Err(Error::new(ident.span(), "a message is a struct or an enum")),
    };
    let (derives, deserialize) = match &input.data {
        Data::Struct(data) if matches!(data.fields, Fields::Named(_)) => {
            (quote!(#serde::Serialize), read_struct(&data.fields, &common)?)
        }
        _ => (quote!(#serde::Serialize, #serde::Deserialize), quote!(__Copy::deserialize(source))),
    };
    Ok(quote! {
        const _: () = {
            #[derive(#derives)]
            #[serde(remote = #remote)]
            #common
            #copy

            #[automatically_derived]
            impl #serde::Serialize for #ident {
                fn serialize<__S: #serde::Serializer>(
                    &self,
                    sink: __S,
                ) -> ::core::result::Result<__S::Ok, __S::Error> {
                    __Copy::serialize(self, sink)
                }
            }

            #[automatically_derived]
            impl<'de> #serde::Deserialize<'de> for #ident {
                fn deserialize<__D: #serde::Deserializer<'de>>(
                    source: __D,
                ) -> ::core::result::Result<Self, __D::Error> {
                    #deserialize
                }
            }

            #[automatically_derived]
            impl ::downey::Message for #ident {}
        };
    })
}

/// Reads the fields that are there, then decides about each one that is not.
fn read_struct(fields: &Fields, common: &TokenStream) -> Result<TokenStream> {
    let private = quote!(::downey::__private);
    let (mut slots, mut values) = (Vec::new(), Vec::new());
    for (at, field) in fields.iter().enumerate() {
        let options = read_options(&field.attrs, &["rename", "default"])?;
        let (ident, ty, attributes) = (&field.ident, &field.ty, options.to_serde());
        if options.default {
            slots.push(quote!(#attributes #ident: #ty));
            values.push(quote!(#ident: found.#ident));
        } else {
            slots.push(quote!(#attributes #[serde(default)] #ident: #private::Slot<#ty>));
            values.push(quote!(#ident: found.#ident.fill::<__Found, __D::Error>(
                #at,
                || (&#private::Fallback::<#ty>::NEW).value(),
            )?));
        }
    }
    Ok(quote! {
        #[allow(unused_imports)]
        use #private::{WithDefault as _, WithoutDefault as _};

        #[derive(#private::serde::Deserialize)]
        #common
        struct __Found { #(#slots),* }

        #[allow(unused_variables)]
        let found = <__Found as #private::serde::Deserialize>::deserialize(source)?;
        ::core::result::Result::Ok(Self { #(#values),* })
    })
}

fn copy_fields(fields: &Fields) -> Result<TokenStream> {
    let copies = fields.iter().map(|field| {
        let options = read_options(&field.attrs, &["rename", "default"])?.to_serde();
        let (name, ty) = (field.ident.as_ref().map(|ident| quote!(#ident:)), &field.ty);
        Ok(quote!(#options #name #ty))
    });
    let copies = copies.collect::<Result<Vec<_>>>()?;
    Ok(match fields {
        Fields::Named(_) => quote!({ #(#copies),* }),
        Fields::Unnamed(_) => quote!(( #(#copies),* )),
        Fields::Unit => quote!(),
    })
}

fn read_options(attributes: &[Attribute], allowed: &[&str]) -> Result<Options> {
    let mut options = Options::default();
    for attribute in attributes.iter().filter(|it| it.path().is_ident("message")) {
        attribute.parse_nested_meta(|meta| {
            let word = meta.path.get_ident().map(Ident::to_string);
            match word.as_deref().filter(|word| allowed.contains(word)) {
                Some("rename") => options.rename = Some(meta.value()?.parse()?),
                Some("rename_all") => options.rename_all = Some(meta.value()?.parse()?),
                Some("default") => options.default = true,
                _ => {
                    return Err(meta.error(format!(
                        "expected `{}`; for more, derive serde's traits and write \
                         `impl Message for Type {{}}`",
                        allowed.join("` or `")
                    )));
                }
            }
            Ok(())
        })?;
    }
    Ok(options)
}

impl Options {
    fn to_serde(&self) -> TokenStream {
        let mut tokens = TokenStream::new();
        self.rename.as_ref().map(|it| quote!(#[serde(rename = #it)])).to_tokens(&mut tokens);
        let all = self.rename_all.as_ref().map(|it| quote!(#[serde(rename_all = #it)]));
        all.to_tokens(&mut tokens);
        self.default.then(|| quote!(#[serde(default)])).to_tokens(&mut tokens);
        tokens
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mistakes_come_with_a_remedy() {
        for (source, remedy) in [
            ("struct A { #[message(flatten)] b: B }", "expected `rename` or `default`"),
            ("#[message(default)] struct A { b: B }", "expected `rename_all`"),
            ("struct A<T> { b: T }", "cannot be generic"),
            ("union A { b: u8 }", "a struct or an enum"),
        ] {
            let error = expand(&syn::parse_str(source).unwrap()).unwrap_err().to_string();
            assert!(error.contains(remedy), "{source}: {error}");
        }
    }
}
