//! The journals, over fake memory: single behaviours, and random histories against a model.

mod behaviours;
mod heap;
mod histories;
mod machine;
mod model;
