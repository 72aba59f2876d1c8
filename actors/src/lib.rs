//! Downey's terminals, queues, scheduler, databases and console.
