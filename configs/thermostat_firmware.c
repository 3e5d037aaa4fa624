/* A thermostat's firmware for thermostat_rig.toml, in real time or in lockstep.
 *
 *     cc thermostat_firmware.c -o firmware -lmosquitto -lm
 */
#include <math.h>
#include <mosquitto.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define KC 6.0 /* % for each K */
#define TI 100.0
#define TD 5.0
#define PERIOD 2.0
#define DEAD_AFTER 10.0    /* seconds without a reading */
#define FROZEN_AFTER 120.0 /* seconds of heating with no change in a reading that is too low */

static struct state { double setpoint, reading, integral, unchanged, age; } now;
static const struct state fresh = {.age = DEAD_AFTER};
static double heard_setpoint = NAN, heard_temperature = NAN; /* since the last step */
static char clock_topic[200], done_topic[210];

/* The heat, in %. */
static double step(double dt) {
    double before = now.reading;
    int was_alive = now.age < DEAD_AFTER;
    now.age += dt;
    if (!isnan(heard_setpoint)) now.setpoint = heard_setpoint;
    if (!isnan(heard_temperature)) now.reading = heard_temperature, now.age = 0;
    heard_setpoint = heard_temperature = NAN;
    if (now.age >= DEAD_AFTER) return 0;
    double error = now.setpoint - now.reading;
    now.unchanged = now.reading == before && error > 1 ? now.unchanged + dt : 0;
    if (now.unchanged >= FROZEN_AFTER) return 0;
    double slope = was_alive ? (now.reading - before) / dt : 0;
    double heat = KC * (error - TD * slope) + now.integral;
    if (0 < heat && heat < 100) now.integral += KC * error * dt / TI;
    return fmin(fmax(heat, 0), 100);
}

static void send_heat(struct mosquitto *link, double dt) {
    char text[40];
    int length = snprintf(text, sizeof text, "%.17g", step(dt));
    mosquitto_publish(link, NULL, "pot/heat", length, text, 0, false);
}

/* In lockstep the readings come on their own topics as ever, and the clock comes after them. */
static void on_message(struct mosquitto *link, void *unused, const struct mosquitto_message *m) {
    long tick;
    double t, dt;
    char done[40];
    if (!m->payload) return;
    if (!strcmp(m->topic, "pot/setpoint")) heard_setpoint = atof(m->payload);
    if (!strcmp(m->topic, "pot/temperature")) heard_temperature = atof(m->payload);
    if (strcmp(m->topic, clock_topic)) return;
    if (sscanf(m->payload, "{\"tick\":%ld,\"t\":%lf,\"dt\":%lf", &tick, &t, &dt) != 3) return;
    if (tick == 0) now = fresh; /* a new scenario; this tick may come more than once */
    send_heat(link, dt);
    int length = snprintf(done, sizeof done, "{\"tick\":%ld}", tick);
    mosquitto_publish(link, NULL, done_topic, length, done, 0, false);
}

static const char *setting(const char *name, const char *otherwise) {
    return getenv(name) ? getenv(name) : otherwise;
}

static double seconds(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

int main(void) {
    char host[256] = "127.0.0.1";
    int port = 1883, in_lockstep = atoi(setting("SOFTPID_LOCKSTEP", "0"));
    sscanf(setting("SOFTPID_BROKER", ""), "mqtt://%255[^:]:%d", host, &port);
    snprintf(clock_topic, sizeof clock_topic, "softpid/%s/clock", setting("SOFTPID_NAME", "rig"));
    snprintf(done_topic, sizeof done_topic, "%s/done", clock_topic);
    now = fresh;

    mosquitto_lib_init();
    struct mosquitto *link = mosquitto_new(NULL, true, NULL);
    mosquitto_int_option(link, MOSQ_OPT_TCP_NODELAY, 1);
    mosquitto_message_callback_set(link, on_message);
    if (mosquitto_connect(link, host, port, 60)) return perror(host), 1;
    char *topics[] = {"pot/setpoint", "pot/temperature", clock_topic};
    mosquitto_subscribe_multiple(link, NULL, in_lockstep ? 3 : 2, topics, 0, 0, NULL);
    if (in_lockstep) return mosquitto_loop_forever(link, -1, 1);

    double period = PERIOD / atof(setting("SOFTPID_SPEED", "1"));
    for (double due = seconds();; send_heat(link, PERIOD)) {
        due = fmax(due + period, seconds());
        for (double wait; (wait = due - seconds()) > 0;)
            if (mosquitto_loop(link, (int)ceil(1000 * wait), 1)) return 1;
    }
}
