"""What is spoken to other servers: AXFR, IXFR, NOTIFY, UPDATE and TSIG."""
