//! The whole-system tests: one module for each topic.

mod try_refusals;
