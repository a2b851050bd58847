//! The whole-system tests: one module for each topic.

mod bench;
mod boot;
mod campaigns;
mod command;
mod debian;
mod durability;
mod installed;
mod intel;
mod lab_contract;
mod life;
mod many;
mod misbehaviour;
mod oldest_rust;
mod package;
mod parked_cpus;
mod programs;
mod recovery;
mod released;
mod sandbox;
mod stress_ng;
mod tiny;
mod try_contract;
mod try_refusals;
mod vma;
