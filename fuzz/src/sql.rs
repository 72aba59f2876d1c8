//! Any SQL text splits into commands or is refused, and so is any parameter of any type.

pub fn run(input: &[u8]) {
    // As deep a stack as a session has.
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(64 << 20);
        thread.spawn_scoped(scope, || downey_sql::fuzz(input)).unwrap();
    });
}
