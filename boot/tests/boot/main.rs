//! The boot code's decisions, over fake physical memory.

mod acpi;
mod loading;
mod machine;
mod memory_plans;
mod multiboot;
mod options;
