//! The whole-system tests: one module for each topic.

mod command;
mod tiny;
mod try_refusals;
