//! The end-to-end tests, one module for each behaviour. They are one binary, so that they link once.
#![allow(clippy::unwrap_used, reason = "this is test code, where a panic is the report")]

mod delivery_tables;
mod switching;
