//! What the fuzz targets share.
//!
//! A target is a function that reads its choices from an [`Input`], and panics if the product
//! fails. It builds sensible arguments and then spoils them, so that any bytes get past the first
//! checks, and no corpus need be kept.

mod input;
mod runners;
mod spoilt_kernel;

pub use crate::input::Input;
pub use crate::runners::{repeat_files, run_seeds};
pub use crate::spoilt_kernel::spoilt_kernel;

/// Makes a program of a target: libFuzzer's under `cargo fuzz`, and otherwise one that repeats the
/// inputs in the files that it is given. Its test runs seeded inputs, as [`run_seeds`] says.
#[macro_export]
macro_rules! target {
    ($target:ident, seeds: $seeds:expr, bytes: $bytes:expr, reaches: $outcomes:expr $(,)?) => {
        #[cfg(fuzzing)]
        libfuzzer_sys::fuzz_target!(|bytes: &[u8]| $target(&mut $crate::Input::new(bytes)));

        #[cfg(not(fuzzing))]
        fn main() -> std::process::ExitCode {
            $crate::repeat_files($target)
        }

        #[test]
        fn seeded_inputs_break_nothing_and_reach_every_outcome() {
            $crate::run_seeds($target, $seeds, $bytes, &$outcomes);
        }
    };
}
