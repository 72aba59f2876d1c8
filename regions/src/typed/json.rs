//! Reads JSON strictly at the door, and leniently from a queue.
//!
//! A client's message must have every field. One that is already queued was complete when it came,
//! so a field that it lacks was added since, and takes its type's default. The mode is kept by the
//! thread, because serde has no way to pass it down to nested types.

use std::cell::Cell;
use std::marker::PhantomData;

use serde::de::value::UnitDeserializer;
use serde::de::{Deserialize, DeserializeOwned, Deserializer, Error, Visitor};

thread_local! {
    static QUEUED: Cell<bool> = const { Cell::new(false) };
}

pub(super) fn read<T: DeserializeOwned>(text: &str, queued: bool) -> Result<T, String> {
    struct Restore(bool);

    impl Drop for Restore {
        fn drop(&mut self) {
            QUEUED.set(self.0);
        }
    }

    let _mode = Restore(QUEUED.replace(queued));
    serde_json::from_str(text).map_err(|error| error.to_string())
}

/// A field that the JSON may lack.
pub struct Slot<T>(Option<T>);

impl<T> Default for Slot<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Slot<T> {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        T::deserialize(source).map(|value| Self(Some(value)))
    }
}

impl<T> Slot<T> {
    /// The value of field number `at` of the struct `Owner`.
    pub fn fill<Owner: DeserializeOwned, E: Error>(
        self,
        at: usize,
        default: impl FnOnce() -> Option<T>,
    ) -> Result<T, E>
    where
        T: DeserializeOwned,
    {
        // An `Option` is what can be read from nothing.
        let optional = || T::deserialize(UnitDeserializer::<E>::new()).ok();
        let added = || QUEUED.get().then(default).flatten();
        self.0.or_else(optional).or_else(added).ok_or_else(|| {
            let mut names: &[&str] = &[];
            drop(Owner::deserialize(FieldNames(&mut names)));
            E::missing_field(names.get(at).unwrap_or(&"?"))
        })
    }
}

/// Learns how a struct's fields are spelt in JSON, and reads nothing.
struct FieldNames<'a>(&'a mut &'static [&'static str]);

impl<'de> Deserializer<'de> for FieldNames<'_> {
    type Error = serde::de::value::Error;

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Self::Error> {
        Err(Error::custom("there is nothing to read"))
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Self::Error> {
        *self.0 = fields;
        self.deserialize_any(visitor)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf option
        unit unit_struct newtype_struct seq tuple tuple_struct map enum identifier ignored_any
    }
}

/// `(&Fallback::<T>::NEW).value()` is `T`'s default if it has one: method lookup tries
/// [`WithDefault`] before it borrows again and finds [`WithoutDefault`].
pub struct Fallback<T>(PhantomData<T>);

impl<T> Fallback<T> {
    pub const NEW: Self = Self(PhantomData);
}

pub trait WithDefault<T> {
    fn value(&self) -> Option<T>;
}

impl<T: Default> WithDefault<T> for Fallback<T> {
    fn value(&self) -> Option<T> {
        Some(T::default())
    }
}

pub trait WithoutDefault<T> {
    fn value(&self) -> Option<T>;
}

impl<T> WithoutDefault<T> for &Fallback<T> {
    fn value(&self) -> Option<T> {
        None
    }
}
