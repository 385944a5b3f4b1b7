/* A plain libmodbus server on loopback: modbus_server PORT ADDRESS WORD... */
#include <errno.h>
#include <modbus/modbus.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/select.h>
#include <sys/socket.h>
#include <unistd.h>

int main(int count, char **arguments) {
    if (count < 4) return 2;
    int address = atoi(arguments[2]), words = count - 3;
    modbus_mapping_t *mapping = modbus_mapping_new(0, 0, address + words, 0);
    for (int word = 0; word < words; word++)
        mapping->tab_registers[address + word] = atoi(arguments[3 + word]);

    modbus_t *server = modbus_new_tcp("127.0.0.1", atoi(arguments[1]));
    int listener = modbus_tcp_listen(server, 16), highest = listener;
    if (listener < 0) {
        fprintf(stderr, "listen: %s\n", modbus_strerror(errno));
        return 1;
    }
    fd_set open;
    FD_ZERO(&open);
    FD_SET(listener, &open);
    for (;;) {
        fd_set ready = open;
        if (select(highest + 1, &ready, NULL, NULL, NULL) < 0) return 1;
        for (int socket = 0; socket <= highest; socket++) {
            if (!FD_ISSET(socket, &ready)) continue;
            if (socket == listener) {
                int accepted = accept(listener, NULL, NULL);
                if (accepted >= 0) FD_SET(accepted, &open);
                if (accepted > highest) highest = accepted;
                continue;
            }
            uint8_t request[MODBUS_TCP_MAX_ADU_LENGTH];
            modbus_set_socket(server, socket);
            int length = modbus_receive(server, request);
            if (length > 0) {
                modbus_reply(server, request, length, mapping);
            } else if (length < 0) {
                close(socket);
                FD_CLR(socket, &open);
            }
        }
    }
}
