//! Recovery from a log, as an operator runs it where there is no hypervisor.

mod refusals;
mod samples;
