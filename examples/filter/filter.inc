* A Sallen-Key low-pass filter, with an op-amp of 1 MHz gain-bandwidth.
R1 in mid {{r1}}
R2 mid plus {{r2}}
C1 mid out {{c1}}
C2 plus 0 1n
Gamp 0 pole plus out 1
Rpole pole 0 1e5
Cpole pole 0 159.155n
Ebuffer out 0 pole 0 1
