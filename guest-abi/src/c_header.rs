//! Declares each constant and struct once, for Rust and for `include/holdfast_abi.h`.

use core::fmt::{Result, Write};

/// A field's type, as C declares it.
pub(crate) trait CType {
    const NAME: &'static str;
    const ARRAY_LEN: Option<usize> = None;
}

impl CType for u8 {
    const NAME: &'static str = "__u8";
}

impl CType for u16 {
    const NAME: &'static str = "__u16";
}

impl CType for u32 {
    const NAME: &'static str = "__u32";
}

impl CType for u64 {
    const NAME: &'static str = "__u64";
}

impl<T: CType, const N: usize> CType for [T; N] {
    const NAME: &'static str = T::NAME;
    const ARRAY_LEN: Option<usize> = Some(N);
}

pub(crate) fn write_field<T: CType>(out: &mut dyn Write, name: &str) -> Result {
    match T::ARRAY_LEN {
        Some(len) => writeln!(out, "\t{} {name}[{len}];", T::NAME),
        None => writeln!(out, "\t{} {name};", T::NAME),
    }
}

macro_rules! constants {
    ($($(#[$doc:meta])* $name:ident: $type:ty = $value:expr;)*) => {
        $($(#[$doc])* pub const $name: $type = $value;)*

        pub(crate) fn write_c_constants(out: &mut dyn core::fmt::Write) -> core::fmt::Result {
            $(
                let suffix = if size_of::<$type>() == 8 { "ULL" } else { "U" };
                writeln!(out, "#define HF_{} {:#x}{suffix}", stringify!($name), $name)?;
            )*
            writeln!(out)
        }
    };
}

/// Deriving `IntoBytes` rejects padding, so both languages lay the structs out alike.
macro_rules! structs {
    ($(
        $(#[$doc:meta])* $name:ident as $c_name:ident {
            $($(#[$field_doc:meta])* $field:ident: $type:ty,)*
        }
    )*) => {
        $(
            $(#[$doc])*
            #[derive(Clone, Copy, Debug, PartialEq, Eq)]
            #[derive(zerocopy::FromBytes, zerocopy::IntoBytes)]
            #[derive(zerocopy::Immutable, zerocopy::KnownLayout)]
            #[repr(C)]
            pub struct $name {
                $($(#[$field_doc])* pub $field: $type,)*
            }

            impl Default for $name {
                fn default() -> Self {
                    zerocopy::FromZeros::new_zeroed()
                }
            }

            impl crate::c_header::CType for $name {
                const NAME: &'static str = concat!("struct ", stringify!($c_name));
            }
        )*

        pub(crate) fn write_c_structs(out: &mut dyn core::fmt::Write) -> core::fmt::Result {
            $(
                writeln!(out, "struct {} {{", stringify!($c_name))?;
                $(crate::c_header::write_field::<$type>(out, stringify!($field))?;)*
                writeln!(out, "}};\n")?;
            )*
            Ok(())
        }
    };
}

const PREAMBLE: &str = "\
/* SPDX-License-Identifier: GPL-2.0 OR MIT */
/*
 * Holdfast's hypercall interface: see docs/hypercalls.md. Generated from
 * guest-abi/src by `cargo run -p guest-abi --example c_header`.
 */
#ifndef _HOLDFAST_ABI_H
#define _HOLDFAST_ABI_H

#include <linux/types.h>
";

/// Writes the whole interface as a C header.
pub fn write_c_header(out: &mut dyn Write) -> Result {
    writeln!(out, "{PREAMBLE}")?;
    let signature = crate::SIGNATURE.strip_suffix(b"\0").unwrap_or(crate::SIGNATURE);
    writeln!(out, "#define HF_SIGNATURE \"{}\"", signature.escape_ascii())?;
    crate::write_c_constants(out)?;
    for (error, name, _) in crate::Error::ALL {
        writeln!(out, "#define HF_ERROR_{name} {}", *error as u32)?;
    }
    writeln!(out)?;
    crate::journal::write_c_constants(out)?;
    crate::journal::write_c_structs(out)?;
    crate::vcpu::write_c_constants(out)?;
    crate::vcpu::write_c_structs(out)?;
    crate::control::write_c_constants(out)?;
    crate::control::write_c_structs(out)?;
    crate::readout::write_c_constants(out)?;
    crate::readout::write_c_structs(out)?;
    writeln!(out, "#endif")
}
