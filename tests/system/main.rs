//! The whole-system tests: one module for each topic.

mod tiny;
mod try_refusals;
