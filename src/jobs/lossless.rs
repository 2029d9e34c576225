//! Finds what JSON would change in silence.

use serde::ser::{self, Error as _, Serialize, Serializer};

type Outcome<T = ()> = serde_json::Result<T>;

/// Fails for a float that JSON turns into `null`, and for a `Some` that would come back as `None`.
pub(super) fn check(value: &impl Serialize, json: &str) -> Outcome {
    match json.contains("null") {
        true => value.serialize(Check {
            is_null: json == "null",
        }),
        false => Ok(()),
    }
}

#[derive(Clone, Copy)]
struct Check {
    /// The whole value is stored as `null`.
    is_null: bool,
}

macro_rules! accept {
    ($ok:ty = $value:expr; $($method:ident($($type:ty),*))*) => {$(
        fn $method(self, $(_: $type),*) -> Outcome<$ok> {
            Ok($value)
        }
    )*};
}

impl Serializer for Check {
    type Ok = ();
    type Error = serde_json::Error;
    type SerializeSeq = Self;
    type SerializeTuple = Self;
    type SerializeTupleStruct = Self;
    type SerializeTupleVariant = Self;
    type SerializeMap = Self;
    type SerializeStruct = Self;
    type SerializeStructVariant = Self;

    fn serialize_f64(self, value: f64) -> Outcome {
        value
            .is_finite()
            .then_some(())
            .ok_or_else(|| Self::Error::custom(format!("JSON has no {value}")))
    }

    fn serialize_f32(self, value: f32) -> Outcome {
        self.serialize_f64(value.into())
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Outcome {
        value.serialize(self)?;
        (!self.is_null)
            .then_some(())
            .ok_or_else(|| Self::Error::custom("its `Some` would come back as `None`"))
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: &str, value: &T) -> Outcome {
        value.serialize(self)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &str,
        _: u32,
        _: &str,
        value: &T,
    ) -> Outcome {
        value.serialize(self)
    }

    accept! {
        () = ();
        serialize_bool(bool) serialize_char(char) serialize_str(&str) serialize_bytes(&[u8])
        serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i64(i64) serialize_i128(i128)
        serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64) serialize_u128(u128)
        serialize_none() serialize_unit() serialize_unit_struct(&str) serialize_unit_variant(&str, u32, &str)
    }

    accept! {
        Self = Self { is_null: false };
        serialize_seq(Option<usize>) serialize_tuple(usize) serialize_tuple_struct(&str, usize)
        serialize_tuple_variant(&str, u32, &str, usize) serialize_map(Option<usize>)
        serialize_struct(&str, usize) serialize_struct_variant(&str, u32, &str, usize)
    }
}

macro_rules! check_parts {
    ($($container:ident: $($method:ident($($name:ty)?)),*;)*) => {$(
        impl ser::$container for Check {
            type Ok = ();
            type Error = serde_json::Error;

            $(fn $method<T: Serialize + ?Sized>(&mut self, $(_: $name,)? part: &T) -> Outcome {
                part.serialize(*self)
            })*

            fn end(self) -> Outcome {
                Ok(())
            }
        }
    )*};
}

check_parts! {
    SerializeSeq: serialize_element();
    SerializeTuple: serialize_element();
    SerializeTupleStruct: serialize_field();
    SerializeTupleVariant: serialize_field();
    SerializeMap: serialize_key(), serialize_value();
    SerializeStruct: serialize_field(&str);
    SerializeStructVariant: serialize_field(&str);
}
