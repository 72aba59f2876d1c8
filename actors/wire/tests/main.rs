//! The codecs and clients, through their public interface.

mod connect_client;
mod connect_codec;
mod http;
mod key;
