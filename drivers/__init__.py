"""The gateway's interfaces to hardware, the operating system and logged files.

`modbus` reads the instruments, and `tables` reads logged files such as CSV and Excel. Both mark each sample
with a code from `quality`. `gpio` provides the Raspberry Pi's relay outputs and key switch through the kernel
interface in `gpio_chip`; `leds` drives the status LEDs with those outputs, and `gpio_safe` turns them off
after a crash. `clock`, `memory` and `notify` wrap services of the operating system. `loop_node` is
MicroPython firmware for a separate board that measures 4-20 mA loops.
"""

from config.import_hook import keep_old_paths

keep_old_paths()
