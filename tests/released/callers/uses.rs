//! The uses of a type that are the first to break when it changes.

/// Builds a struct from exactly these fields.
macro_rules! literal {
    ($($name:ident)::+ { $($field:ident: $type:ty),* $(,)? }) => {
        let _ = |($($field,)*): ($($type,)*)| $($name)::+ { $($field),* };
    };
}

/// Builds each of an enum's variants, and matches on exactly these. With a last argument of `_`
/// the enum is `#[non_exhaustive]`.
macro_rules! variants {
    ($($name:ident)::+ {
        $($variant:ident $(($($item:ty),*))? $({ $($field:ident: $type:ty),* $(,)? })?),* $(,)?
    } $(, $others:pat)? $(,)?) => {{
        use $($name)::+ as Enum;
        $(variants!(@build Enum::$variant $(($($item),*))? $({ $($field: $type),* })?);)*
        let _ = |it: Enum| match it {
            $(Enum::$variant { .. } => {})*
            $($others => {})?
        };
    }};
    (@build $name:ident::$variant:ident) => {
        let _: $name = $name::$variant;
    };
    (@build $name:ident::$variant:ident($($item:ty),*)) => {
        let _: fn($($item),*) -> _ = $name::$variant;
    };
    (@build $name:ident::$variant:ident $fields:tt) => {
        literal!($name::$variant $fields);
    };
}

/// Passes a type to a function that needs all these traits.
macro_rules! implements {
    ($type:ty: $($trait:path),* $(,)?) => {{
        fn needs<T: $($trait +)*>() {}
        needs::<$type>();
    }};
}
