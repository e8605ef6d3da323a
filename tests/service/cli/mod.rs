//! The binary: its commands, its flags, and how it starts and stops.

mod admin;
mod credentials;
mod flags;
mod help;
mod key_use;
mod maintenance;
mod settings_file;
mod start;
mod unread_log;
