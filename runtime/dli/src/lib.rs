//! DL/I calls on Downey's unit of work.
