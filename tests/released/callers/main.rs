//! Uses every public item that the product's libraries had in the first release, commit 3e0ebca.
//!
//! Most of this is never run: the test is that it compiles. If it stops compiling, then so does
//! somebody's program, so mend the library and leave the caller as it is.

#![allow(dead_code, reason = "compiling it is the test")]
#![allow(clippy::type_complexity, reason = "signatures are spelt out in full")]
#![allow(clippy::extra_unused_lifetimes, reason = "it overlooks their uses in types")]

#[macro_use]
mod uses;

mod abi;
mod boot;
mod config;
mod driver;
mod ioctls;
mod journal;
mod kernel;
mod log;
mod machine;
