// A Modbus device on libmodbus. Its registers and its faults are in a file that a test maps too.
// Usage: modbus_device FILE PORT_OR_LINE. It prints each request: unit, function, address, count.
#include <fcntl.h>
#include <modbus/modbus.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

enum { SIZE = 256, ECHO = 255 };
enum { HEALTHY, SILENT, REFUSING, CUT, FEWER, LATE, LATE_ONCE, READ_ONLY };

struct memory {
    uint16_t holding[SIZE], input[SIZE], fault[SIZE], amount[SIZE];
    uint8_t coil[SIZE], discrete[SIZE];
};

static void reply_cut(modbus_t *bus, uint8_t *request, int size, modbus_mapping_t *map) {
    int wire = modbus_get_socket(bus), pair[2];
    uint8_t reply[MODBUS_MAX_ADU_LENGTH];
    socketpair(AF_UNIX, SOCK_STREAM, 0, pair);
    modbus_set_socket(bus, pair[0]);
    modbus_reply(bus, request, size, map);
    modbus_set_socket(bus, wire);
    if (write(wire, reply, read(pair[1], reply, sizeof reply) - 1) < 0) perror("write");
    close(pair[0]), close(pair[1]);
}

static void serve(modbus_t *bus, struct memory *m, int is_serial) {
    modbus_mapping_t map = {
        .nb_bits = SIZE, .nb_input_bits = SIZE, .nb_registers = SIZE, .nb_input_registers = SIZE,
        .tab_bits = m->coil, .tab_input_bits = m->discrete,
        .tab_registers = m->holding, .tab_input_registers = m->input,
    };
    uint8_t request[MODBUS_MAX_ADU_LENGTH], *pdu = request + modbus_get_header_length(bus);
    for (int size; (size = modbus_receive(bus, request)) >= 0 || is_serial;) {
        if (size <= 0) continue;
        int unit = pdu[-1], fault = m->fault[unit], amount = m->amount[unit];
        int count = pdu[0] == 5 || pdu[0] == 6 ? 1 : pdu[3] << 8 | pdu[4];
        printf("%d %d %d %d\n", unit, pdu[0], pdu[1] << 8 | pdu[2], count);
        if (m->fault[ECHO] && write(modbus_get_socket(bus), request, size) < 0) perror("echo");
        if (fault == LATE_ONCE) m->fault[unit] = HEALTHY;
        if (fault == LATE || fault == LATE_ONCE) usleep(1000 * amount);
        if (fault == FEWER && pdu[0] <= 4) pdu[4]--;
        if (fault == REFUSING || (fault == READ_ONLY && pdu[0] > 4))
            modbus_reply_exception(bus, request, amount);
        else if (fault == CUT) reply_cut(bus, request, size, &map);
        else if (fault != SILENT) modbus_reply(bus, request, size, &map);
    }
}

int main(int count, char **arguments) {
    if (count != 3) return 2;
    int file = open(arguments[1], O_RDWR), is_serial = arguments[2][0] == '/';
    struct memory *m = mmap(0, sizeof *m, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    setlinebuf(stdout);
    signal(SIGPIPE, SIG_IGN);
    if (is_serial) {
        modbus_t *bus = modbus_new_rtu(arguments[2], 115200, 'N', 8, 1);
        modbus_set_slave(bus, 1);
        modbus_set_response_timeout(bus, 0, 5000);  // for another unit's reply
        if (modbus_connect(bus)) return 1;
        puts("ready");
        serve(bus, m, 1);
    }
    modbus_t *bus = modbus_new_tcp("127.0.0.1", atoi(arguments[2]));
    int listener = modbus_tcp_listen(bus, 1);
    puts("ready");
    while (modbus_tcp_accept(bus, &listener) >= 0) {  // one client at a time, as many gateways
        serve(bus, m, 0);
        modbus_close(bus);
    }
    return 1;
}
