"""The office side of Kerbcast. Its interface is the command line; nothing here is public Python."""
