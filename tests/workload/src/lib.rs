//! Work for a guest's file system, and the judges of what a crash left of it. The program runs in
//! the guest; tests on the host use the same code to know what it wrote.

mod acl;
pub mod change;
mod choice;
pub mod churn;
pub mod crew;
pub mod errands;
pub mod file_set;
pub mod ground;
pub mod history;
pub mod inode;
pub mod ioctls;
pub mod menu;
pub mod operation;
pub mod overlay;
mod queues;
mod reading;
pub mod records;
pub mod servers;
pub mod stream;
pub mod survey;
pub mod tree;
pub mod well;
mod writing;
