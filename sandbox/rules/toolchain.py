"""The parts of the machine that every sandbox shows, as patterns from the root."""

_TOOLCHAIN_ETC = """
    ld.so.* ld-musl-* alternatives ssl pki ca-certificates* crypto-policies gnutls gcrypt java* jvm* maven
    python* perl* ruby* php* R ghc* mono ocaml* clang* llvm* emacs texmf fonts xml sgml groff ghostscript
    ImageMagick* terminfo magic* mime.types locale.alias papersize protocols services rpc netconfig
    bindresvport.blacklist *-release *_version dpkg/origins mke2fs.conf
"""
TOOLCHAIN = ("usr", "bin", "sbin", "lib*", *(f"etc/{name}" for name in _TOOLCHAIN_ETC.split()))
