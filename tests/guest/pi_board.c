// SPDX-License-Identifier: GPL-2.0
// Stands in for what a PC lacks of a Raspberry Pi 5: the header's GPIO chip, and a serial HAT's device number.
// As on a Pi, a line that is released stays as it was. Every change goes to QEMU's debug port, for the host to read.
#include <linux/fs.h>
#include <linux/gpio/driver.h>
#include <linux/io.h>
#include <linux/module.h>

#define DEBUG_PORT 0xe9
#define LINES 54

static bool is_output[LINES], is_high[LINES], is_pulled_up[LINES];
static int grounded = -1; // the line that a key switch ties to ground
module_param(grounded, int, 0644);

// One byte: the line, and in the top two bits 0 for low, 1 for high or 2 for floating.
static void report(unsigned int line) { outb(line | (is_output[line] ? is_high[line] : 2) << 6, DEBUG_PORT); }

static int get(struct gpio_chip *chip, unsigned int line)
{
	return is_output[line] ? is_high[line] : is_pulled_up[line] && line != grounded;
}

static void set(struct gpio_chip *chip, unsigned int line, int value)
{
	is_high[line] = value;
	report(line);
}

static int to_output(struct gpio_chip *chip, unsigned int line, int value)
{
	is_output[line] = true;
	set(chip, line, value);
	return 0;
}

static int to_input(struct gpio_chip *chip, unsigned int line)
{
	is_output[line] = false;
	report(line);
	return 0;
}

static int direction(struct gpio_chip *chip, unsigned int line)
{
	return is_output[line] ? GPIO_LINE_DIRECTION_OUT : GPIO_LINE_DIRECTION_IN;
}

static int configure(struct gpio_chip *chip, unsigned int line, unsigned long config)
{
	enum pin_config_param wanted = pinconf_to_config_param(config);

	if (wanted != PIN_CONFIG_BIAS_PULL_UP && wanted != PIN_CONFIG_BIAS_DISABLE)
		return -ENOTSUPP;
	is_pulled_up[line] = wanted == PIN_CONFIG_BIAS_PULL_UP;
	return 0;
}

static struct gpio_chip header = {
	.label = "pinctrl-rp1", .owner = THIS_MODULE, .base = -1, .ngpio = LINES, .get = get, .set = set,
	.direction_output = to_output, .direction_input = to_input, .get_direction = direction, .set_config = configure,
};

// The chips of the Pi 5's own processor, which some kernels number before the header's.
static struct gpio_chip others[5];

static const struct file_operations hat = { .owner = THIS_MODULE };

static int __init start(void)
{
	for (int line = 0; line < LINES; line++)
		report(line);
	for (int n = 0; n < ARRAY_SIZE(others); n++) {
		others[n] = (struct gpio_chip){ .label = "gpio-brcmstb@107d508500", .base = -1, .ngpio = 32 };
		gpiochip_add_data(&others[n], NULL);
	}
	register_chrdev(0, "ttySC", &hat);
	return gpiochip_add_data(&header, NULL);
}

module_init(start);
MODULE_LICENSE("GPL");
MODULE_DESCRIPTION("A Raspberry Pi's header for n2ogw's test guest");
