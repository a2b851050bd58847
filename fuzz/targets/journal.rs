//! In any history of calls, the journals agree with their model and leak nothing.

#![cfg_attr(fuzzing, no_main)]

use std::cell::RefCell;

use holdfast_fuzz::Input;
use holdfast_journal_rig::history::{Choices, History};

holdfast_fuzz::target!(journal, seeds: 100, bytes: 4000, reaches: ["done", "heap", "limit", "pool"]);

fn journal(input: &mut Input) {
    // The largest makes the tables grow past a page.
    let size = input.pick(&[4, 8, 8, 8, 8, 40, 40, 400]);
    let input = RefCell::new(input);
    let mut below = |end| input.borrow_mut().below(end);
    let mut history = History::new(Choices(&mut below), size);
    while !input.borrow().is_used_up() {
        history.step();
    }
    history.end().into_iter().for_each(|outcome| input.borrow_mut().reach(outcome));
}
